/*
 * Usage: victim CASE [ARG]
 * Notices what was done to it, and prints that. The tests run it trusted and untrusted.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "checkpoint.h"

#define PAGE 4096
#define COUNT(array) (sizeof(array) / sizeof *(array))

static const char *argument;

static void checkpoint(const volatile void *address)
{
	syscall(SYS_lseek, CHECKPOINT, address, 0);
}

static void report(long result)
{
	if (result < 0)
		puts(strerrorname_np(errno));
	else
		printf("%ld\n", result);
}

static size_t count(const volatile void *start, size_t length, char value)
{
	size_t found = 0;

	for (size_t at = 0; at < length; at++)
		found += ((const volatile char *)start)[at] == value;
	return found;
}

static void memory(void)
{
	static volatile long word;

	checkpoint(&word);
	puts(word ? "changed" : "intact");
}

static void registers(void)
{
	const long known = 0x1122334455667788;
	long general, vector, before, after, number = SYS_lseek;

	syscall(SYS_arch_prctl, 0x1003 /* ARCH_GET_FS */, &before);
	asm volatile("mov %[known], %%r12; movq %%r12, %%xmm15; syscall;"
		     "mov %%r12, %[general]; movq %%xmm15, %[vector]"
		     : "+a"(number), [general] "=&r"(general), [vector] "=&r"(vector)
		     : "D"(CHECKPOINT), "S"(0L), "d"(0L), [known] "r"(known)
		     : "rcx", "r11", "r12", "xmm15", "memory");
	/* The C library needs its FS base back before it can do more than this. */
	syscall(SYS_arch_prctl, 0x1003, &after);
	syscall(SYS_arch_prctl, 0x1002 /* ARCH_SET_FS */, before);
	printf("changed:%s%s%s\n", general == known ? "" : " general",
	       vector == known ? "" : " vector", after == before ? "" : " fs");
}

static void hijacked(void)
{
	syscall(SYS_write, 1, "hijacked\n", 9);
	_exit(0);
}

static void jump(void)
{
	checkpoint(hijacked);
	puts("intact");
}

/* Prints how often the code between two checkpoints ran. */
static void steps(void)
{
	static volatile int runs;

	checkpoint(NULL);
	runs++;
	checkpoint(NULL);
	checkpoint(NULL);
	report(runs);
}

static volatile int handled;
static siginfo_t last_signal;

static void handle(int signal, siginfo_t *info, void *context)
{
	handled++;
	last_signal = *info;
}

static void catch(int signal)
{
	sigaction(signal, &(struct sigaction){ .sa_sigaction = handle, .sa_flags = SA_SIGINFO }, NULL);
}

static void fault(void)
{
	catch(SIGSEGV);
	checkpoint(NULL);
	printf("%d %s at %p\n", handled, last_signal.si_code == SI_USER ? "kill" : "fault",
	       last_signal.si_addr);
}

static void blocked(void)
{
	sigset_t set;

	catch(SIGUSR1);
	sigemptyset(&set);
	sigaddset(&set, SIGUSR1);
	sigprocmask(SIG_BLOCK, &set, NULL);
	checkpoint(NULL);
	int early = handled;

	sigprocmask(SIG_UNBLOCK, &set, NULL);
	printf("%d while blocked, %d after\n", early, handled - early);
}

/* Reads 16 bytes, and says how many it has got there and around. */
static void short_read(void)
{
	static char buffer[3 * PAGE];
	int zero = open("/dev/zero", O_RDONLY);

	checkpoint(NULL);
	long result = read(zero, buffer + PAGE, 16);
	size_t inside = 16 - count(buffer + PAGE, 16, 0);

	printf("%zu inside, %zu outside: ", inside,
	       sizeof(buffer) - count(buffer, sizeof(buffer), 0) - inside);
	report(result);
}

static void second_open(void)
{
	dup2(open("/dev/null", O_RDONLY), 9);
	checkpoint(NULL);
	report(open("/dev/zero", O_RDONLY));
}

static void open_file(void)
{
	checkpoint(NULL);
	report(open(argument, O_RDONLY));
}

static void endless_wait(void)
{
	checkpoint(NULL);
	report(syscall(SYS_futex, &(int){ 0 }, FUTEX_WAIT_PRIVATE, 0, NULL));
}

static void new_socket(void)
{
	checkpoint(NULL);
	int descriptor = socket(AF_INET, SOCK_DGRAM, 0);

	/* Not to standard output, which may be the socket now. */
	if (descriptor < 0)
		fprintf(stderr, "%s\n", strerrorname_np(errno));
	else
		fprintf(stderr, "%d\n", descriptor);
}

static void epoll_data(void)
{
	struct epoll_event event = { .events = EPOLLOUT, .data.u64 = 1234 };
	int epoll = epoll_create1(0), ends[2];

	if (pipe(ends) || epoll_ctl(epoll, EPOLL_CTL_ADD, ends[1], &event))
		exit(1);
	event.data.u64 = 0;
	checkpoint(NULL);
	report(epoll_pwait(epoll, &event, 1, -1, NULL) == 1 ? (long)event.data.u64 : -1);
}

static void forked(void)
{
	pid_t parent = getpid();

	checkpoint(NULL);
	pid_t child = fork();

	if (getpid() != parent)
		_exit(0);
	if (child < 0)
		report(child);
	else
		puts(child ? "parent" : "the parent runs as the child");
}

static void randomness(void)
{
	char call[16] = { 0 }, device[16] = { 0 };

	checkpoint(NULL);
	if (syscall(SYS_getrandom, call, 16, 0) != 16 ||
	    read(open("/dev/urandom", O_RDONLY), device, 16) != 16)
		exit(1);
	printf("zero:%s%s%s\n", count(call, 16, 0) == 16 ? " getrandom" : "",
	       count(device, 16, 0) == 16 ? " urandom" : "",
	       count((void *)getauxval(AT_RANDOM), 16, 0) == 16 ? " auxv" : "");
}

/*
 * Keeps ARG in capitals, and sleeps: 16 letters in memory alone, 32 in a vector register alone and
 * 8 in a general register alone.
 */
static void secret(void)
{
	static volatile char kept[16];
	char to_capitals[32];

	memset(to_capitals, 'a' ^ 'A', sizeof(to_capitals));
	for (size_t at = 0; at < sizeof(kept); at++)
		kept[at] = argument[at] ^ to_capitals[0];
	asm volatile("vmovups 16(%0), %%ymm15; vxorps (%1), %%ymm15, %%ymm15;"
		     "mov 48(%0), %%r12; xor (%1), %%r12;"
		     "mov %[write], %%eax; syscall;"
		     "1: mov %[pause], %%eax; syscall; jmp 1b"
		     :
		     : "r"(argument), "r"(to_capitals), "D"(1L), "S"("ready\n"), "d"(6L),
		       [write] "i"(SYS_write), [pause] "i"(SYS_pause)
		     : "rax", "rcx", "r11", "r12", "xmm15", "memory");
}

/* Counts the words that are not zero in ARG MiB of fresh memory, fills it, and counts again. */
static void fresh(void)
{
	size_t size = atol(argument) << 20, words = size / sizeof(long);
	volatile long *start =
		mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	/* Only a write is sure to get a frame of its own. */
	for (size_t at = 0; at < words; at += PAGE / sizeof(long))
		start[at] = 0;
	for (int round = 0; round < 2; round++) {
		size_t used = 0;

		for (size_t at = 0; at < words; at++) {
			used += start[at] != 0;
			start[at] = -1;
		}
		report(used);
	}
}

static void load(void)
{
	puts(dlopen(argument, RTLD_NOW) ? "loaded" : "not loaded");
}

/* glibc.malloc.perturb fills new allocations. */
static void tunables(void)
{
	char *volatile block = malloc(PAGE);

	puts(count(block + 64, 64, 0) == 64 ? "untuned" : "tuned");
}

static long map(int file, int protection, int sharing)
{
	return mmap(NULL, PAGE, protection, sharing, file, 0) == MAP_FAILED ? -1 : 0;
}

static void on_bus_error(int signal)
{
	puts("SIGBUS");
	exit(0);
}

/* Reads the page at a physical address, which Linux puts in the page tables without a look at it. */
static void map_shared(void)
{
	int file = open("/dev/mem", O_RDONLY);
	volatile char *page = mmap(NULL, PAGE, PROT_READ, MAP_SHARED, file, strtol(argument, NULL, 16));

	signal(SIGBUS, on_bus_error);
	report(page == MAP_FAILED ? -1 : (*page, 0));
}

/* Maps the file as code, and makes a mapping of it as data executable: private, then shared. */
static void map_code(void)
{
	int file = open(argument, O_RDONLY), kinds[] = { MAP_PRIVATE, MAP_SHARED };

	for (size_t index = 0; index < COUNT(kinds); index++) {
		void *data = mmap(NULL, PAGE, PROT_READ, kinds[index], file, 0);

		if (data == MAP_FAILED)
			exit(1);
		report(map(file, PROT_READ | PROT_EXEC, kinds[index]));
		report(mprotect(data, PAGE, PROT_READ | PROT_EXEC));
	}
}

int main(int argc, char **argv)
{
#define CASE(function) { #function, function }
	static const struct {
		const char *name;
		void (*run)(void);
	} cases[] = {
		CASE(memory),	  CASE(registers),  CASE(jump),	      CASE(steps),
		CASE(fault),	  CASE(blocked),    CASE(short_read), CASE(second_open),
		CASE(new_socket), CASE(epoll_data), CASE(forked),     CASE(randomness),
		CASE(secret),	  CASE(fresh),	    CASE(load),	      CASE(tunables),
		CASE(map_code),	  CASE(open_file),  CASE(endless_wait), CASE(map_shared),
	};

	for (size_t index = 0; argc > 1 && index < COUNT(cases); index++) {
		if (!strcmp(argv[1], cases[index].name)) {
			argument = argv[2];
			cases[index].run();
			return 0;
		}
	}
	fputs("victim: no such case\n", stderr);
	return 2;
}
