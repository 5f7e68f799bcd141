// svm_run(vmcb, registers, barriers). The processor itself restores RSP, RAX and RFLAGS at the exit.
// The macros are those of `registers.s`.

.set RETURN_STACK_ENTRIES, 32

.section .text.svm_run, "ax"
.global svm_run
svm_run:
    save_caller
    push %rdx
    push %rsi
    test ${CLEAR_BUFFERS}, %edx
    jz 1f
    verw data_selector(%rip)
1:  mov %rsi, %rax
    each_register load
    mov 16(%rsp), %rax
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
    return_to_caller

// VERW is a barrier only with an operand in memory.
data_selector:
    .short 0x10
