// ring3_run(registers) enters a thread, and returns the vector and the error code that end its run.
// The macros are those of `registers.s`.

// A bit for each exception that has an error code (APM 8.2).
.set WITH_ERROR_CODE, 0x60227d00
// The stack for an entry from ring 3, which is where `ring3_run` left off.
.set RING_0_STACK, {TASK_STATE} + {RING_0_STACK}

.section .text.ring3, "ax"
.global ring3_run, ring3_system_call, ring3_gates
ring3_run:
    save_caller
    mov %rsp, RING_0_STACK(%rip)
    // IRET, since SYSRET cannot restore all registers, and would run in ring 0 on the thread's stack.
    push ${USER_DATA}
    push {RSP}(%rdi)
    push {RFLAGS}(%rdi)
    push ${USER_CODE}
    push {RIP}(%rdi)
    mov %rdi, %rax
    each_register load
    mov {RAX}(%rax), %rax
    iretq

// Makes the frame that a gate would have made. Until then RSP is the thread's, so whatever can
// arrive while interrupts are off has a stack of its own.
ring3_system_call:
    mov %rsp, thread_stack(%rip)
    mov RING_0_STACK(%rip), %rsp
    push thread_stack(%rip)
    push %r11
    push ${USER_CODE}
    push %rcx
    push $0
    push ${SYSTEM_CALL}
    jmp from_thread

.balign {GATE_SIZE}
ring3_gates:
.set vector, 0
.rept 256
    .if vector > 31 || !((WITH_ERROR_CODE >> (vector % 32)) & 1)
        push $0
    .endif
    push $vector
    jmp from_gate
    .balign {GATE_SIZE}
    .set vector, vector + 1
.endr

// The stack holds the vector, the error code, RIP, CS, RFLAGS and RSP.
from_gate:
    cmpq ${NMI}, (%rsp)
    je note_nmi
    cmpq ${SECURITY}, (%rsp)
    je resume
    testb $3, 24(%rsp)
    jz from_hypervisor
    // A gate leaves the direction flag as it was, and the flag that turns SMAP off.
    push $0
    popfq
from_thread:
    push %rax
    mov RING_0_STACK(%rip), %rax
    mov (%rax), %rax
    each_register store
    popq {RAX}(%rax)
    pop %rsi
    pop %rdx
    popq {RIP}(%rax)
    add $8, %rsp
    popq {RFLAGS}(%rax)
    popq {RSP}(%rax)
    mov %rsi, %rax
    mov RING_0_STACK(%rip), %rsp
    return_to_caller

// A thread's single step can end after its SYSCALL, if a load of SS has put it off.
from_hypervisor:
    cmpq ${DEBUG}, (%rsp)
    je resume
    pop %rdi
    pop %rdx
    pop %rsi
    call {exception}

note_nmi:
    movb $1, {HAS_NMI}(%rip)
resume:
    add $16, %rsp
    iretq

.lcomm thread_stack, 8
