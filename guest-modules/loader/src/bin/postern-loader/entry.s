// The start of the image, at any page of the VM's RAM. It maps itself where it was linked, and calls
// `main` with the hypervisor's RDI and RSI.

.set PRESENT_WRITABLE, 0x03
.set LARGE_PAGE, 0x80

.section .text.entry, "awx"
pml4:
    .skip 4096                      // The hypervisor has pointed the first entry at the next page.
.set gib, 0
.rept 512
    .quad gib << 30 | LARGE_PAGE | PRESENT_WRITABLE
    .set gib, gib + 1
.endr

.org pml4 + {ENTRY}
.global entry
entry:
    lea high_pdpt + PRESENT_WRITABLE(%rip), %rax
    mov %rax, pml4 + 8 * 511(%rip)
    lea high_directory + PRESENT_WRITABLE(%rip), %rax
    mov %rax, high_pdpt + 8 * 510(%rip)
    lea high_pages + PRESENT_WRITABLE(%rip), %rax
    mov %rax, high_directory(%rip)
    lea pml4 + PRESENT_WRITABLE(%rip), %rax
    lea high_pages(%rip), %rbx
    mov ${PAGES}, %ecx
1:  mov %rax, (%rbx)
    add $4096, %rax
    add $8, %rbx
    loop 1b

    // Linux expects these descriptors, at an address that is mapped to itself.
    lea gdt(%rip), %rax
    mov %rax, gdt_pointer + 2(%rip)
    lgdt gdt_pointer(%rip)
    mov $stack_top, %rsp
    mov ${main}, %rax
    call *%rax

.balign 8
gdt:
    .quad 0, 0, 0x00af9b000000ffff, 0x00cf93000000ffff
gdt_pointer:
    .short gdt_pointer - gdt - 1
    .quad 0

.balign 4096
high_pdpt:
    .skip 4096
high_directory:
    .skip 4096
.global high_pages
high_pages:
    .skip 4096
