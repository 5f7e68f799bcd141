# The vDSO of trusted processes, which build.rs makes a shared object of one page. The page before
# it is the first page of the compute VM's ring, where the client module keeps two `ring::Clock`s. The
# kernel is free to lie there, as it is in the system calls that this replaces.

.irp function, __vdso_clock_gettime, __vdso_gettimeofday, __vdso_time
    .global \function
    .type \function, @function
.endr

# Reads the clock whose base has the index R8. Returns seconds in RAX and nanoseconds in RDX, or
# sets the zero flag if the kernel does not keep time by the TSC. Leaves RDI and RSI alone.
.Lread:
    lea __ehdr_start - 4096 + CLOCK(%rip), %r9
.Lread_at_r9:
    mov SEQUENCE(%r9), %r10
    mov MULTIPLIER(%r9), %r11
    test %r11, %r11
    jz 2f
    lfence
    rdtsc
    shl $32, %rdx
    or %rdx, %rax
    sub CYCLES(%r9), %rax
    mul %r11
    add FRACTION(%r9), %rax
    adc $0, %rdx
    mov SHIFT(%r9), %rcx
    shrd %cl, %rdx, %rax
    add BASES(%r9, %r8, 8), %rax
    cmp SEQUENCE(%r9), %r10
    jne .Lread_at_r9
    xor %edx, %edx
    mov $1000000000, %ecx
    div %rcx
    test %ecx, %ecx
2:  ret

__vdso_clock_gettime:
    lea __ehdr_start - 4096 + RAW_CLOCK(%rip), %r9
    mov %edi, %r8d
    sub $4, %r8d                                    # CLOCK_MONOTONIC_RAW
    jz 1f
    lea __ehdr_start - 4096 + CLOCK(%rip), %r9
    mov %edi, %r8d
    cmp $2, %r8d                                    # CLOCK_REALTIME, CLOCK_MONOTONIC
    jb 1f
    sub $5, %r8d                                    # and their coarse twins
    cmp $2, %r8d
    jae 2f
1:  call .Lread_at_r9
    jz 2f
    mov %rax, (%rsi)
    mov %rdx, 8(%rsi)
    xor %eax, %eax
    ret
2:  mov $228, %eax
    syscall
    ret

__vdso_gettimeofday:
    test %rsi, %rsi
    jnz 1f
    test %rdi, %rdi
    jz 1f
    xor %r8d, %r8d
    call .Lread
    jz 1f
    mov %rax, (%rdi)
    mov %edx, %eax
    xor %edx, %edx
    mov $1000, %ecx
    div %ecx
    mov %rax, 8(%rdi)
    xor %eax, %eax
    ret
1:  mov $96, %eax
    syscall
    ret

__vdso_time:
    xor %r8d, %r8d
    call .Lread
    jz 2f
    test %rdi, %rdi
    jz 1f
    mov %rax, (%rdi)
1:  ret
2:  mov $201, %eax
    syscall
    ret
