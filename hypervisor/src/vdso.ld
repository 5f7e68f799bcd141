/* One segment, which starts with the file's headers. */
PHDRS {
    text PT_LOAD FILEHDR PHDRS FLAGS(5);
    dynamic PT_DYNAMIC FLAGS(4);
}

SECTIONS {
    . = SIZEOF_HEADERS;
    .text : { *(.text) } :text
    .dynamic : { *(.dynamic) } :text :dynamic
    .dynsym : { *(.dynsym) } :text
    /DISCARD/ : { *(.data .bss .note*) }
}

VERSION {
    LINUX_2.6 { global: __vdso_*; local: *; };
}
