/* GRUB loads the image at 2 MiB, and it runs in the direct map. layout.rs gives each part its rights. */
ENTRY(boot_entry)

SECTIONS {
    . = 0xffff800000000000 + 2M;
    image_start = .;
    .text : AT(2M) { KEEP(*(.multiboot2)) *(.text .text.*) }

    . = ALIGN(4K);
    text_end = .;
    .rodata : { *(.rodata .rodata.*) *(.got .got.*) }

    . = ALIGN(4K);
    rodata_end = .;
    .data : { *(.data .data.*) }
    .bss : { *(.bss .bss.*) *(COMMON) }

    . = ALIGN(4K);
    image_end = .;

    /DISCARD/ : { *(.eh_frame*) *(.note*) }
}
