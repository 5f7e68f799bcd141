/* The image lies anywhere in the VM's RAM, and entry.s maps it here. The hypervisor clears no
   memory for it, so the image includes the few zeroed variables: BYTE makes the linker write them. */
ENTRY(entry)

SECTIONS {
    . = 0xffffffff80000000;
    image_start = .;
    .text : { KEEP(*(.text.entry)) *(.text .text.*) }
    .rodata : { *(.rodata .rodata.*) *(.got .got.*) }
    .data : { *(.data .data.*) *(.bss .bss.*) *(COMMON) BYTE(0) }

    /* The heap has the rest of the loader's area. */
    . = ALIGN(4K) + 64K;
    stack_top = .;
    ASSERT(stack_top - image_start <= 512K, "the loader leaves too little room for its heap")

    /DISCARD/ : { *(.eh_frame*) *(.note*) }
}
