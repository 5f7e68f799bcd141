// svm_run(vmcb, registers, barriers). The processor itself restores RSP, RAX and RFLAGS at the exit.

.set RETURN_STACK_ENTRIES, 32

// Applies a macro to each field of `Registers` that the VMCB does not hold, with its offset.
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
    // Not even speculation may use the guest's value.
    xor %\register, %\register
.endm

.section .text.svm_run, "ax"
.global svm_run
svm_run:
    .irp register, rbx, rbp, r12, r13, r14, r15, rdx, rsi, rdi
        push %\register
    .endr
    test ${CLEAR_BUFFERS}, %edx
    jz 1f
    verw data_selector(%rip)
1:  mov %rsi, %rax
    each_register load
    pop %rax
    vmrun %rax
    pop %rax
    each_register store
    pop %rsi
    test ${FILL_RETURN_STACK}, %esi
    jz 4f
    // Each call leaves a predicted return that leads into a trap.
    mov $RETURN_STACK_ENTRIES, %ecx
2:  call 3f
    int3
3:  dec %ecx
    jnz 2b
    add $8 * RETURN_STACK_ENTRIES, %rsp
4:  test ${IBPB_AT_EXIT}, %esi
    jz 5f
    mov ${PRED_CMD}, %ecx
    mov ${IBPB}, %eax
    wrmsr
    // A mispredicted jump must not get past the barriers.
5:  lfence
    .irp register, r15, r14, r13, r12, rbp, rbx
        pop %\register
    .endr
    ret

// VERW is a barrier only with an operand in memory.
data_selector:
    .short 0x10
