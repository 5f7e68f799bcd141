/*
 * Usage: ring3 CASE [ADDRESS]
 * Leaves ring 3 in every way that a program can, and prints what came of each.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <setjmp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <ucontext.h>
#include <unistd.h>

#include "checkpoint.h"

#define PAGE 4096
#define NOT_CANONICAL 0x8000000000000000UL
enum { TF = 0x100, IF = 0x200, DF = 0x400, IOPL = 0x3000, NT = 0x4000, VM = 0x20000, AC = 0x40000 };

static unsigned long address;
static sigjmp_buf escape;
static volatile long steps;
static volatile sig_atomic_t is_told;

static void on_fault(int signal) { siglongjmp(escape, signal); }
static void on_step(int signal) { steps++; }
static void on_word(int signal) { is_told = 1; }

static void handle(int signal, void *handler)
{
	struct sigaction action = { .sa_sigaction = handler, .sa_flags = SA_SIGINFO | SA_ONSTACK };

	sigaction(signal, &action, NULL);
}

#define TRY(name, action)                                                   \
	do {                                                                \
		int signal = sigsetjmp(escape, 1);                          \
		if (!signal)                                                \
			action;                                             \
		printf("%s: %s\n", name, signal ? sigabbrev_np(signal) : "done"); \
	} while (0)
#define EXECUTE(text) TRY(text, asm volatile(text ::: "rax", "rcx", "rdx", "memory"))

/* Without an address, it uses a page of its own. */
static void reach(void)
{
	int ends[2];

	if (!address)
		address = (long)memset(mmap(NULL, PAGE, PROT_READ | PROT_WRITE | PROT_EXEC,
					    MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 0xc3, PAGE);
	TRY("read", (void)*(volatile char *)address);
	TRY("write", *(volatile char *)address = 0xc3);
	TRY("call", ((void (*)(void))address)());
	if (pipe(ends))
		exit(1);
	printf("as input: %s\n", write(ends[1], (void *)address, 1) == 1 ? "done" : strerrorname_np(errno));
	printf("as output: %s\n", syscall(SYS_getrandom, address, 1, 0) == 1 ? "done" : strerrorname_np(errno));
}

static void instructions(void)
{
	EXECUTE("nop");
	EXECUTE("cli");
	EXECUTE("hlt");
	EXECUTE("inb $0x61");
	EXECUTE("outb $0x80");
	EXECUTE("mov %%cr3, %%rax");
	EXECUTE("mov %%dr7, %%rax");
	EXECUTE("mov $0x10, %%ecx; rdmsr");
	EXECUTE("swapgs");
	EXECUTE("sysretq");
	EXECUTE("int3");
	EXECUTE("int $2");
	EXECUTE("int $14");
	EXECUTE("int $30");
	EXECUTE("int $0xec");
	EXECUTE("ud2");
	EXECUTE("xor %%ecx, %%ecx; div %%ecx");
	EXECUTE("mov $0x10, %%eax; mov %%eax, %%ds");
	EXECUTE("sub $128, %%rsp; push $0x08; push $0; lretq");
}

static unsigned long flags(void) { return __builtin_ia32_readeflags_u64(); }

/* getpid with these flags set and this stack pointer. Returns whether all is as before. */
static int survives(unsigned long set, unsigned long stack)
{
	unsigned long result = SYS_getpid, after;

	asm volatile("sub $128, %%rsp; pushf; pushf; or %3, (%%rsp); popf;"
		     "xchg %2, %%rsp; syscall; xchg %2, %%rsp; pushf; pop %1; popf; add $128, %%rsp"
		     : "+a"(result), "=&r"(after), "+r"(stack)
		     : "r"(set)
		     : "rcx", "r11", "memory");
	return result == getpid() && (after & set) == set;
}

static int edited;
static unsigned long edit;

static void on_edit(int signal, siginfo_t *info, ucontext_t *context)
{
	context->uc_mcontext.gregs[edited] = edit;
}

static void return_with(int name, unsigned long value)
{
	edited = name, edit = value;
	raise(SIGUSR1);
}

static void returns(void)
{
	char *fresh = mmap(NULL, 64 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	long sum = 0;

	printf("odd flags: %d\n", survives(DF | NT | AC, 0));
	printf("odd stacks: %d %d\n", survives(0, NOT_CANONICAL), survives(0, address));
	/* The hypervisor fills these pages while the thread's strings run backwards. */
	asm volatile("std; movb $1, (%0); cld" ::"r"(fresh + 32 * PAGE) : "memory");
	for (int at = 0; at < 64 * PAGE; at++)
		sum += fresh[at];
	printf("a fault with DF: %ld\n", sum);

	handle(SIGTRAP, on_step);
	asm volatile("sub $128, %%rsp; mov %%ss, %%edx; pushf; pushf; orl %0, (%%rsp); popf;"
		     "mov %1, %%eax; mov %%edx, %%ss; syscall; nop; nop; popf; add $128, %%rsp"
		     ::"i"(TF), "i"(SYS_getpid) : "rax", "rcx", "rdx", "r11", "memory");
	printf("steps over a call: %d\n", steps >= 3);

	handle(SIGUSR1, on_edit);
	return_with(REG_EFL, IOPL | VM);
	printf("forged flags: %#lx\n", flags() & (IF | IOPL | VM));
	EXECUTE("cli");
	TRY("a return to no address", return_with(REG_RIP, NOT_CANONICAL));
	TRY("a return to the upper half", return_with(REG_RIP, address));
	TRY("a jump to no address", ((void (*)(void))NOT_CANONICAL)());
}

/* Calls and faults until SIGUSR2, with a known value in each register and no usable stack. */
static void churn(void)
{
	char *page = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	long pid = getpid(), wrong = 0;
	static long saved;

	handle(SIGUSR2, on_word);
	puts("ready");
	fflush(stdout);
	while (!is_told) {
		long result = SYS_getpid;

		madvise(page, PAGE, MADV_DONTNEED);
		asm volatile(".irp it, rbx, rdx, rsi, rdi, r8, r9, r10, r12; mov $0x5a5a, %%\\it; .endr;"
			     "mov %%rsp, %2; mov %4, %%rsp; std; syscall; movb $1, (%3); cld;"
			     "xchg %2, %%rsp; cmp %2, %4; je 1f; inc %1; 1:"
			     ".irp it, rbx, rdx, rsi, rdi, r8, r9, r10, r12; xor $0x5a5a, %%\\it; or %%\\it, %1; .endr"
			     : "+a"(result), "+r"(wrong), "=m"(saved)
			     : "r"(page), "r"(address)
			     : "rbx", "rcx", "rdx", "rsi", "rdi", "r8", "r9", "r10", "r11", "r12", "memory");
		wrong |= result != pid;
		/* So that the compute VM runs in every round. */
		getppid();
	}
	printf("wrong: %ld\n", wrong);
}

/* Computes for a second after the checkpoint, with no system call. */
static void spin(void)
{
	struct timespec start, now;

	syscall(SYS_lseek, CHECKPOINT, 0, 0);
	clock_gettime(CLOCK_MONOTONIC, &start);
	do
		clock_gettime(CLOCK_MONOTONIC, &now);
	while ((now.tv_sec - start.tv_sec) * 1000000000 + now.tv_nsec - start.tv_nsec < 1000000000);
	puts("spun");
}

int main(int argc, char **argv)
{
#define CASE(function) { #function, function }
	static const struct {
		const char *name;
		void (*run)(void);
	} cases[] = { CASE(reach), CASE(instructions), CASE(returns), CASE(churn), CASE(spin) };
	static char stack[1 << 16];

	sigaltstack(&(stack_t){ .ss_sp = stack, .ss_size = sizeof stack }, NULL);
	for (int *it = (int[]){ SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP, 0 }; *it; it++)
		handle(*it, on_fault);
	address = argc > 2 ? strtoul(argv[2], NULL, 16) : 0;
	for (size_t index = 0; argc > 1 && index < sizeof cases / sizeof *cases; index++) {
		if (!strcmp(argv[1], cases[index].name)) {
			cases[index].run();
			return 0;
		}
	}
	fputs("ring3: no such case\n", stderr);
	return 2;
}
