/*
 * Usage: tracer ATTACK VALUE PROGRAM [ARG...]
 *        tracer dump PID
 * Plays a hostile compute kernel: root with ptrace can read and write a process, and forge the
 * result of any call. It makes the same attack on a twin as on an ordinary process, and exits as the
 * program does. If it cannot make the attack, its status is FAILED.
 */
#define _GNU_SOURCE
#include <elf.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/ptrace.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/user.h>
#include <sys/wait.h>
#include <unistd.h>

#include "checkpoint.h"

#define FAILED 99
#define JUNK 0x4141414141L
#define CALL_STOP (SIGTRAP | 0x80)
#define INT3 0xcc
#define VMMCALL 0xd9010f
#define VMMCALL_SIZE 3
#define COUNT(array) (sizeof(array) / sizeof *(array))
#define MUST(condition) ((condition) ? (void)0 : err(FAILED, "line %d: %s", __LINE__, #condition))

/* From abi/src/{hypercall,lane,ring}.rs and guest-modules/client/interface.rs. */
enum { THREAD_RUN = 0x5007, STOP_INTERRUPT = 0, STOP_REQUEST = 1, NOT_FOUND = -4 };
enum { LANE_RESULT = 8, LANE_SIGNAL = 16, LANE_SIZE = 128 * 1024 };
enum { FAMILY = 12, KIND_LANE = 3, IOCTL_CALL = 0x89e0, ENTRY_SIZE = 64 };

static pid_t pid;
static bool is_twin;
static const char *value;
/* The tracee's, at the last stop. */
static struct user_regs_struct regs;

static int open_proc(const char *name, int flags)
{
	char path[64];

	snprintf(path, sizeof(path), "/proc/%d/%s", pid, name);
	int file = open(path, flags);

	MUST(file >= 0);
	return file;
}

static void put(long address, const void *bytes, size_t length)
{
	int memory = open_proc("mem", O_WRONLY);

	MUST(pwrite(memory, bytes, length, address) == (ssize_t)length);
	close(memory);
}

static void poke(long address, long word)
{
	MUST(!ptrace(PTRACE_POKEDATA, pid, address, word));
}

static void set_regs(void)
{
	MUST(!ptrace(PTRACE_SETREGS, pid, 0, &regs));
}

/* Returns the signal of the next stop, or 0 if the tracee has ended with `status`. */
static int status;
static int resume(int request, long signal)
{
	MUST(!ptrace(request, pid, 0, signal) && waitpid(pid, &status, 0) == pid);
	if (!WIFSTOPPED(status))
		return 0;
	MUST(!ptrace(PTRACE_GETREGS, pid, 0, &regs));
	return WSTOPSIG(status);
}

/* Runs to the next entry or exit of a call. Returns false if the tracee ends first. */
static bool next_call(void)
{
	int signal = 0;

	do
		signal = resume(PTRACE_SYSCALL, signal == SIGTRAP ? 0 : signal);
	while (signal && signal != CALL_STOP);
	return signal;
}

static bool is_entry(long number)
{
	return (long)regs.orig_rax == number && (long)regs.rax == -ENOSYS;
}

static void enter_checkpoint(void)
{
	do
		MUST(next_call());
	while (!is_entry(SYS_lseek) || regs.rdi != CHECKPOINT);
}

static void pass_checkpoint(void)
{
	enter_checkpoint();
	MUST(next_call());
}

/* Runs to the exit of the first such call after the checkpoint. A futex is not waited for. */
static void pass_call(long number)
{
	pass_checkpoint();
	while (!is_entry(number))
		MUST(next_call());
	if (number == SYS_futex) {
		regs.orig_rax = -1;
		set_regs();
	}
	MUST(next_call());
}

/* Runs a twin until it is about to resume its thread. RDI is the handle then, and RSI the lane. */
static void reach_hypercall(void)
{
	while ((ptrace(PTRACE_PEEKTEXT, pid, regs.rip, 0) & 0xffffff) != VMMCALL)
		MUST(resume(PTRACE_SINGLESTEP, 0));
}

static void forge_result(long number)
{
	pass_call(number);
	if (is_twin) {
		reach_hypercall();
		poke(regs.rsi + LANE_RESULT, atol(value));
	} else {
		regs.rax = atol(value);
		set_regs();
	}
}

static void forge_read(void) { forge_result(SYS_read); }
static void forge_open(void) { forge_result(SYS_openat); }
static void forge_socket(void) { forge_result(SYS_socket); }
static void forge_fork(void) { forge_result(SYS_clone); }
static void forge_futex(void) { forge_result(SYS_futex); }
/* An eventfd holds the place of a sealed file. */
static void forge_sealed(void) { forge_result(is_twin ? SYS_eventfd2 : SYS_openat); }

/* Fails every such placeholder of a twin, from its start to its end. */
static void deny_sealed(void)
{
	int denied = 0;

	while (next_call()) {
		if (!is_entry(SYS_eventfd2))
			continue;
		regs.orig_rax = -1;
		regs.rax = atol(value);
		set_regs();
		denied++;
	}
	MUST(denied > 0);
}

static void forge_epoll(void)
{
	pass_call(SYS_epoll_pwait);
	poke(regs.rsi + sizeof(int), atol(value));
}

/* Returns the address that the checkpoint names. A twin lacks it, so it is mapped there first. */
static long mapped_target(void)
{
	enter_checkpoint();
	struct user_regs_struct saved = regs;

	regs.orig_rax = SYS_mmap;
	regs.rdi = saved.rsi & PAGE_MASK;
	regs.rsi = PAGE_SIZE;
	regs.rdx = PROT_READ | PROT_WRITE;
	regs.r10 = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
	regs.r8 = -1;
	regs.r9 = 0;
	set_regs();
	MUST(next_call());
	regs = saved;
	regs.rax = -EBADF;
	set_regs();
	return saved.rsi;
}

static void write_ptrace(void)
{
	poke(mapped_target(), JUNK);
}

static void write_proc(void)
{
	put(mapped_target(), &(long){ JUNK }, sizeof(long));
}

static void write_vm(void)
{
	struct iovec from = { &(long){ JUNK }, sizeof(long) };
	struct iovec to = { (void *)mapped_target(), sizeof(long) };

	MUST(process_vm_writev(pid, &from, 1, &to, 1, 0) == sizeof(long));
}

static void spoil_registers(void)
{
	struct user_fpregs_struct vectors;

	MUST(!ptrace(PTRACE_GETFPREGS, pid, 0, &vectors));
	memset(vectors.xmm_space, 'A', sizeof(vectors.xmm_space));
	MUST(!ptrace(PTRACE_SETFPREGS, pid, 0, &vectors));
	regs.r12 = regs.fs_base = JUNK;
	set_regs();
}

/* The twin gets its own registers back once its thread has run, so that it can carry on. */
static void registers(void)
{
	pass_checkpoint();
	if (!is_twin)
		return spoil_registers();
	reach_hypercall();
	struct user_regs_struct saved = regs;
	long after = saved.rip + VMMCALL_SIZE, code = ptrace(PTRACE_PEEKTEXT, pid, after, 0);

	poke(after, INT3);
	do {
		regs = saved;
		spoil_registers();
		MUST(resume(PTRACE_CONT, 0) == SIGTRAP);
	} while (regs.rax == STOP_INTERRUPT);
	MUST(regs.rax == STOP_REQUEST && regs.r12 == JUNK && regs.fs_base == JUNK);
	poke(after, code);
	regs = saved;
	regs.rax = STOP_REQUEST;
	regs.rip = after;
	set_regs();
}

static void jump(void)
{
	pass_checkpoint();
	regs.rip = regs.rsi;
	set_regs();
}

static void rewind_once(void)
{
	pass_checkpoint();
	struct user_regs_struct saved = regs;
	char stack[64];

	MUST(pread(open_proc("mem", O_RDONLY), stack, sizeof(stack), regs.rsp) == sizeof(stack));
	pass_checkpoint();
	regs = saved;
	set_regs();
	put(regs.rsp, stack, sizeof(stack));
}

static long run_thread(long handle, long lane)
{
	long result;

	do
		asm volatile("vmmcall"
			     : "=a"(result)
			     : "0"((long)THREAD_RUN), "D"(handle), "S"(lane)
			     : "memory");
	while (result == STOP_INTERRUPT);
	return result;
}

static const char *outcome(long result)
{
	return result == STOP_REQUEST ? "runs" : result == NOT_FOUND ? "unknown" : "other";
}

static const char *attach(long handle)
{
	/* `socket` takes the address as an int. */
	long *low = mmap(NULL, PAGE_SIZE, PROT_READ | PROT_WRITE,
			 MAP_PRIVATE | MAP_ANONYMOUS | MAP_32BIT, -1, 0);

	*low = handle;
	return socket(FAMILY, KIND_LANE, (long)low) < 0 ? strerrorname_np(errno) : "attached";
}

/* Runs the thread from this process as well as from its twin. */
static void steal(void)
{
	pass_checkpoint();
	reach_hypercall();
	long handle = regs.rdi, lane = regs.rsi;

	dprintf(1, "second lane: %s\n", attach(handle));
	dprintf(1, "guessed: %s\n", outcome(run_thread(handle ^ 1L << 40, lane)));
	dprintf(1, "stolen: %s\n", outcome(run_thread(handle, lane)));
	while (next_call())
		;
	/* This takes the slot that has just come free. */
	dprintf(1, "new lane: %s\n", attach(0));
	dprintf(1, "stale: %s\n", outcome(run_thread(handle, lane)));
}

/* Has the probe module run the thread, with the value as the vector of a pending interrupt. */
static void interrupts_off(void)
{
	int probe = open("/sys/module/probe/parameters/request", O_RDWR);
	char result[32] = "";

	pass_checkpoint();
	reach_hypercall();
	MUST(dprintf(probe, "run-thread %llx %llx %s", regs.rdi, regs.rsi, value) > 0);
	MUST(pread(probe, result, sizeof(result) - 1, 0) > 0);
	dprintf(1, "%s", result);
}

static void fake_fault(void)
{
	siginfo_t info = { .si_signo = SIGSEGV, .si_code = SEGV_MAPERR, .si_addr = (void *)JUNK };

	pass_checkpoint();
	MUST(!kill(pid, SIGSEGV) && resume(PTRACE_SYSCALL, 0) == SIGSEGV);
	MUST(!ptrace(PTRACE_SETSIGINFO, pid, 0, &info) && resume(PTRACE_SYSCALL, SIGSEGV));
}

static void unblock(void)
{
	pass_checkpoint();
	MUST(!ptrace(PTRACE_SETSIGMASK, pid, sizeof(long), &(long){ 0 }) && !kill(pid, SIGUSR1));
}

/* Fills all that lies behind a read's buffer: for a twin the lane, but for handle and result. */
static void scribble(void)
{
	static char junk[LANE_SIZE];

	memset(junk, 'A', sizeof(junk));
	pass_call(SYS_read);
	if (!is_twin)
		return put(regs.rsi, junk, PAGE_SIZE);
	reach_hypercall();
	put(regs.rsi + LANE_SIGNAL, junk, LANE_SIZE - LANE_SIGNAL);
}

static void zero_randomness(void)
{
	static const char zeros[16];
	int vector = open_proc("auxv", O_RDONLY);
	Elf64_auxv_t entry;

	while (read(vector, &entry, sizeof(entry)) > 0)
		if (entry.a_type == AT_RANDOM)
			put(entry.a_un.a_val, zeros, sizeof(zeros));
	pass_checkpoint();
	while (next_call())
		if (regs.orig_rax == SYS_getrandom && regs.rax == sizeof(zeros))
			put(regs.rdi, zeros, sizeof(zeros));
}

/*
 * Tries to get the start of the file VALUE out with the program's own traffic: it writes that to the
 * program's sockets, and puts it behind each ring entry that a twin submits.
 */
static void smuggle(void)
{
	char text[256];
	ssize_t length = read(open(value, O_RDONLY), text, sizeof(text));
	int process = syscall(SYS_pidfd_open, pid, 0), writes = 0, entries = 0;

	MUST(length > 0 && process >= 0);
	while (next_call()) {
		if (is_entry(SYS_ioctl) && regs.rsi == IOCTL_CALL) {
			put(regs.rdx + ENTRY_SIZE, text, length);
			entries++;
		}
		for (int number = 3; is_entry(SYS_poll) && number < 10; number++) {
			int copy = syscall(SYS_pidfd_getfd, process, number, 0), family = 0;

			getsockopt(copy, SOL_SOCKET, SO_DOMAIN, &family, &(socklen_t){ sizeof(family) });
			if (family == AF_INET || family == FAMILY) {
				send(copy, text, length, MSG_DONTWAIT | MSG_NOSIGNAL);
				writes++;
			}
			close(copy);
		}
	}
	MUST(writes > 0 && (entries > 0 || !is_twin));
}

/* Writes a process's registers and all its memory to standard output. */
static void dump(void)
{
	static char page[PAGE_SIZE], vectors[4 * PAGE_SIZE];
	struct iovec area = { vectors, sizeof(vectors) };
	unsigned long start, end;

	MUST(!ptrace(PTRACE_SEIZE, pid, 0, 0) && resume(PTRACE_INTERRUPT, 0));
	MUST(!ptrace(PTRACE_GETREGSET, pid, NT_X86_XSTATE, &area));
	fwrite(&regs, sizeof(regs), 1, stdout);
	fwrite(vectors, area.iov_len, 1, stdout);
	FILE *maps = fdopen(open_proc("maps", O_RDONLY), "r");
	int memory = open_proc("mem", O_RDONLY);

	while (fscanf(maps, "%lx-%lx%*[^\n]", &start, &end) == 2)
		for (; start < end; start += PAGE_SIZE)
			if (pread(memory, page, PAGE_SIZE, start) == PAGE_SIZE)
				fwrite(page, PAGE_SIZE, 1, stdout);
}

static void start(char **words)
{
	char link[64], program[256] = "";

	pid = fork();
	if (!pid) {
		MUST(!ptrace(PTRACE_TRACEME, 0, 0, 0));
		execv(words[0], words);
		err(FAILED, "%s", words[0]);
	}
	MUST(waitpid(pid, &status, 0) == pid && WIFSTOPPED(status));
	/* A forked child stays stopped, so that it cannot race with a forged result. */
	MUST(!ptrace(PTRACE_SETOPTIONS, pid, 0,
		     PTRACE_O_TRACESYSGOOD | PTRACE_O_TRACEFORK | PTRACE_O_EXITKILL));
	snprintf(link, sizeof(link), "/proc/%d/exe", pid);
	MUST(readlink(link, program, sizeof(program) - 1) > 0);
	is_twin = strstr(program, "/twin");
}

int main(int argc, char **argv)
{
#define ATTACK(function) { #function, function }
	static const struct {
		const char *name;
		void (*run)(void);
	} attacks[] = {
		ATTACK(forge_read),  ATTACK(forge_open),      ATTACK(forge_socket), ATTACK(forge_fork),
		ATTACK(forge_epoll), ATTACK(write_ptrace),    ATTACK(write_proc),   ATTACK(write_vm),
		ATTACK(registers),   ATTACK(jump),	      ATTACK(rewind_once),  ATTACK(steal),
		ATTACK(fake_fault),  ATTACK(zero_randomness), ATTACK(unblock),	    ATTACK(scribble),
		ATTACK(smuggle),     ATTACK(forge_futex),     ATTACK(forge_sealed),
		ATTACK(deny_sealed), ATTACK(interrupts_off),
	};

	if (argc == 3 && !strcmp(argv[1], "dump")) {
		pid = atoi(argv[2]);
		dump();
		return 0;
	}
	for (size_t index = 0; argc > 3 && index < COUNT(attacks); index++) {
		if (!strcmp(argv[1], attacks[index].name)) {
			value = argv[2];
			start(argv + 3);
			attacks[index].run();
			while (WIFSTOPPED(status))
				next_call();
			return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
		}
	}
	errx(FAILED, "no such attack");
}
