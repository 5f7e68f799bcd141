// From GRUB, and from a start-up IPI, to Rust in long mode. Symbols lie in the direct map, so until
// that is in use, each needs `LOW` added.

.set LOW, -{DIRECT_MAP}
.set MULTIBOOT2, 0xe85250d6
.set CODE_64, 0x08
.set DATA, 0x10
.set CODE_32, 0x18
.set PRESENT_WRITABLE, 0x03
.set LARGE_PAGE, 0x80
.set CR0_PE, 0x01
.set CR0_LONG_MODE, 0x80010033      // PG, WP, NE, ET, MP and PE; caches on
.set CR4_PAE, 0x20
.set EFER, 0xc0000080
.set EFER_LME, 0x100
.set STACK_SIZE, 256 * 1024
.set PARKED_STACK_SIZE, 512
.set MOST_PARKED, 1024

.section .multiboot2, "a"
.balign 8
header:
    .long MULTIBOOT2, 0, header_end - header, 0x100000000 - MULTIBOOT2 - (header_end - header)
    .long 6, 8                      // modules start on page boundaries
    .long 0x10005, 20, 0, 0, 0, 0   // a framebuffer of any size is welcome
    .long 0, 8
header_end:

.section .text.entry, "ax"
.code32
.global boot_entry
boot_entry:
    mov %eax, %edi
    mov %ebx, %esi
    // Map the first 4 GiB in both halves, with 2 MiB pages, which need no check of the processor.
    .irp entry, 0, 256
        movl $boot_pdpt + LOW + PRESENT_WRITABLE, boot_pml4 + LOW + 8 * \entry
    .endr
    .irp gib, 0, 1, 2, 3
        movl $boot_directories + LOW + 4096 * \gib + PRESENT_WRITABLE, boot_pdpt + LOW + 8 * \gib
    .endr
    mov $boot_directories + LOW, %ebx
    mov $LARGE_PAGE + PRESENT_WRITABLE, %eax
1:  mov %eax, (%ebx)
    add $8, %ebx
    add $0x200000, %eax
    jnc 1b
    lgdt gdt_pointer + LOW
    mov $compute_stack_top + LOW, %esp
    mov ${boot_main} + LOW, %ebp
    jmp enter_long_mode

// The first core to come here is the comm VM's. The others are started only once it is up.
later_entry:
    mov $DATA, %eax
    mov %eax, %ds
    mov $comm_stack_top + LOW, %esp
    mov ${comm_main} + LOW, %ebp
    cmpb $0, {comm_core_is_up} + LOW
    je enter_long_mode
    mov $PARKED_STACK_SIZE, %esp
    lock xadd %esp, parked_stacks_used + LOW
    and $PARKED_STACK_SIZE * MOST_PARKED - 1, %esp
    add $parked_stacks + LOW + PARKED_STACK_SIZE, %esp
    mov ${parked_main} + LOW, %ebp

// Calls EBP with the arguments in EDI and ESI.
enter_long_mode:
    mov $DATA, %eax
    .irp segment, ds, es, ss
        mov %eax, %\segment
    .endr
    pushl $0
    popfl
    mov $CR4_PAE, %eax
    mov %eax, %cr4
    mov $boot_pml4 + LOW, %eax
    mov %eax, %cr3
    mov $EFER, %ecx
    rdmsr
    or $EFER_LME, %eax
    wrmsr
    mov $CR0_LONG_MODE, %eax
    mov %eax, %cr0
    ljmp $CODE_64, $2f + LOW
.code64
    // The upper halves are undefined after the switch.
2:  .irp register, esp, ebp, edi, esi
        mov %\register, %\register
    .endr
    movabs ${DIRECT_MAP}, %rax
    add %rax, %rsp
    add %rax, %rbp
    lgdt high_gdt_pointer(%rip)
    call *%rbp

// Copied to a page below 1 MiB, where the other cores start in real mode.
.code16
.global trampoline, trampoline_end
trampoline:
    lgdtl %cs:gdt_pointer - trampoline
    mov %cr0, %eax
    or $CR0_PE, %eax
    mov %eax, %cr0
    ljmpl $CODE_32, $later_entry + LOW
gdt_pointer:
    .short gdt_end - gdt - 1
    .long gdt + LOW
trampoline_end:
.code64

// An exit from a guest needs it mapped writable (APM 15.6).
.section .data.gdt, "aw"
.balign 8
gdt:
    .quad 0, 0x00af9b000000ffff, 0x00cf93000000ffff, 0x00cf9b000000ffff
    // For ring 3: data and 64-bit code. There is no code of 32 bits, and no gate.
    .quad 0, 0x00cff3000000ffff, 0x00affb000000ffff
gdt_end:
high_gdt_pointer:
    .short gdt_end - gdt - 1
    .quad gdt

.section .bss.entry, "aw", @nobits
.balign 4096
boot_pml4:
    .skip 4096
boot_pdpt:
    .skip 4096
boot_directories:
    .skip 4 * 4096
.irp core, compute, comm
    .global \core\()_stack_guard
    \core\()_stack_guard:
        .skip 4096 + STACK_SIZE
    \core\()_stack_top:
.endr
parked_stacks:
    .skip PARKED_STACK_SIZE * MOST_PARKED
parked_stacks_used:
    .skip 4
