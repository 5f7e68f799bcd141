/* Repeats one small piece of work, and prints how often it did so and the seconds that it took. */

#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define BLOCK (64 << 10)
#define FILE_BLOCKS 128
#define DATAGRAM 1200
/* A socket's default buffer holds about 90 such datagrams, so none need be lost. */
#define WINDOW 80
#define WINDOW_STEP 32

static struct sockaddr_in peer = { .sin_family = AF_INET };
static int descriptor;
static char buffer[BLOCK];

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

static void check(int is_good, const char *what)
{
	if (!is_good)
		err(1, "%s", what);
}

/* Arithmetic, with loads and stores all over 256 KiB. */
static void compute(void)
{
	static volatile unsigned long table[1 << 15];
	static unsigned long state = 1;

	for (int i = 0; i < 1000; i++) {
		state = state * 6364136223846793005UL + 1442695040888963407UL;
		table[state >> 49] += state;
	}
}

static void local(void) { syscall(SYS_getppid); }
static void answered(void) { syscall(SYS_getpid); }
static void read_clock(void) { now(); }

static off_t next_block(void)
{
	static off_t count;

	return count++ % FILE_BLOCKS * BLOCK;
}

static void read_block(void) { check(pread(descriptor, buffer, BLOCK, next_block()) == BLOCK, "read"); }
static void write_block(void) { check(pwrite(descriptor, buffer, BLOCK, next_block()) == BLOCK, "write"); }

/* It stays in the page cache, so the disk's speed does not count. */
static void make_file(void)
{
	char name[] = "/tmp/work-XXXXXX";

	descriptor = mkstemp(name);
	check(descriptor >= 0 && !unlink(name), name);
	memset(buffer, 'x', BLOCK);
	for (int i = 0; i < FILE_BLOCKS; i++)
		write_block();
}

/*
 * On one core, two threads would meet at a single mutex only when a time slice ends. So they chase
 * each other round three: each takes the next, which the other holds, before it frees its own.
 */
static pthread_mutex_t mutexes[3] = { [0 ... 2] = PTHREAD_MUTEX_INITIALIZER };
static pthread_barrier_t both_hold;

static int take_next(int held)
{
	int next = (held + 1) % 3;

	pthread_mutex_lock(&mutexes[next]);
	pthread_mutex_unlock(&mutexes[held]);
	return next;
}

static void *rival(void *unused)
{
	pthread_mutex_lock(&mutexes[1]);
	pthread_barrier_wait(&both_hold);
	for (int held = 1;;)
		held = take_next(held);
	return unused;
}

static void start_rival(void)
{
	pthread_t thread;

	pthread_mutex_lock(&mutexes[0]);
	pthread_barrier_init(&both_hold, NULL, 2);
	errno = pthread_create(&thread, NULL, rival, NULL);
	check(!errno, "pthread_create");
	pthread_barrier_wait(&both_hold);
}

/* The rival takes one mutex for each that this thread takes, so every other call is its. */
static void contend(void)
{
	static int held, calls;

	if (calls++ % 2)
		held = take_next(held);
}

static void dial(int type)
{
	descriptor = socket(AF_INET, type, 0);
	check(descriptor >= 0 && !connect(descriptor, (void *)&peer, sizeof peer), "connect");
}

static void dial_tcp(void) { dial(SOCK_STREAM); }
static void dial_udp(void) { dial(SOCK_DGRAM); }

/* The server sends its greeting at once, and then only listens. */
static void await_greeting(void)
{
	dial_tcp();
	check(poll(&(struct pollfd){ descriptor, POLLIN, 0 }, 1, -1) == 1, "poll");
	usleep(100000);
}

static void send_byte(void) { check(send(descriptor, buffer, 1, 0) == 1, "send"); }
static void receive_byte(void) { check(recv(descriptor, buffer, 1, 0) == 1, "recv"); }

static void send_datagram(void)
{
	check(send(descriptor, buffer, DATAGRAM, 0) == DATAGRAM || errno == ENOBUFS, "send");
}

/* The source sends the numbered datagrams that it is asked for, and no more. */
static uint32_t asked;

static void ask_up_to(uint32_t end)
{
	uint32_t range[] = { asked, end };

	check(send(descriptor, range, sizeof range, 0) == sizeof range, "send");
	asked = end;
}

static void dial_source(void)
{
	struct timeval patience = { .tv_usec = 100000 };

	dial_udp();
	check(!setsockopt(descriptor, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience), "time-out");
	ask_up_to(WINDOW);
}

static void receive_datagram(void)
{
	uint32_t number;
	ssize_t length;

	while ((length = recv(descriptor, buffer, BLOCK, 0)) < 0 && errno == EAGAIN)
		ask_up_to(asked + WINDOW);
	check(length == DATAGRAM, "recv");
	memcpy(&number, buffer, sizeof number);
	if (number + WINDOW >= asked + WINDOW_STEP)
		ask_up_to(number + WINDOW);
}

static const struct work {
	const char *name;
	void (*once)(void);
	void (*prepare)(void);
} works[] = {
	{ "compute", compute, NULL },
	{ "local", local, NULL },
	{ "answered", answered, NULL },
	{ "clock", read_clock, NULL },
	{ "read", read_block, make_file },
	{ "write", write_block, make_file },
	{ "mutex", contend, start_rival },
	{ "hold", dial_tcp, NULL },
	{ "send-byte", send_byte, await_greeting },
	{ "receive-byte", receive_byte, await_greeting },
	{ "send-datagram", send_datagram, dial_udp },
	{ "receive-datagram", receive_datagram, dial_source },
};

/* AMOUNT is a count, or seconds if it ends in "s". */
static int run(const struct work *work, const char *amount)
{
	char *unit;
	long limit = strtol(amount, &unit, 10), done = 0;

	if (work->prepare)
		work->prepare();
	double start = now();

	for (; *unit == 's' ? now() - start < limit : done < limit; done++)
		work->once();
	printf("%ld in %f\n", done, now() - start);
	/* The counters while the sockets are open. */
	return work->once == dial_tcp && (fflush(stdout) || system("postern-counters"));
}

int main(int argc, char **argv)
{
	if (argc == 5) {
		peer.sin_addr.s_addr = inet_addr(argv[3]);
		peer.sin_port = htons(atoi(argv[4]));
		setrlimit(RLIMIT_NOFILE, &(struct rlimit){ 4096, 4096 });
	}
	for (size_t i = 0; argc >= 3 && i < sizeof works / sizeof *works; i++)
		if (!strcmp(argv[1], works[i].name))
			return run(&works[i], argv[2]);
	errx(2, "usage: work NAME COUNT|SECONDSs [ADDRESS PORT]");
}
