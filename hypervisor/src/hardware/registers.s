// Moves general registers between the processor and the `Registers` at RAX.

// Applies a macro to each register but RAX and RSP, with its offset.
.macro each_register action
    .set offset, 0
    .irp register, r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx, rax, rcx
        .ifnc \register, rax
            \action \register, offset
        .endif
        .set offset, offset + 8
    .endr
.endm

.macro load register, offset
    mov \offset(%rax), %\register
.endm

.macro store register, offset
    mov %\register, \offset(%rax)
    // Not even speculation may use the value of a guest or a thread.
    xor %\register, %\register
.endm

// Begins a function that runs a guest or a thread. Its first argument is left on the stack.
.macro save_caller
    .irp register, rbx, rbp, r12, r13, r14, r15, rdi
        push %\register
    .endr
.endm

.macro return_to_caller
    .irp register, rdi, r15, r14, r13, r12, rbp, rbx
        pop %\register
    .endr
    ret
.endm
