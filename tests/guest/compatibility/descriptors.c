/*
 * Random calls on a few descriptor numbers, which name files, folders, devices, pipes or nothing.
 * Some arguments are bad, but memory only on its own: POSIX leaves open which of two errors comes.
 * Calls bypass the C library, which would check them first. None can block.
 */
#define _GNU_SOURCE
#include "files.h"
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#define NUMBERS 8
/* More than three lanes. */
#define LONGEST (100 * PAGE)
/* A longer write to a pipe is made in pieces, so it may stop at another count. */
#define LONGEST_PIECE (116 << 10)
#define PARTS 5
#define UNKNOWN_FLAG (1L << 29)
#define ONE_OF(...) \
	((long[]){ __VA_ARGS__ }[below(sizeof((long[]){ __VA_ARGS__ }) / sizeof(long))])
#define CALL(name, ...) call(#name, SYS_##name, (long[6]){ __VA_ARGS__ })

static int first;
/* Each has LONGEST bytes, and then as many that cannot be touched. */
static char *noise, *received;

static long call(const char *name, long number, const long *with)
{
	long result = syscall(number, with[0], with[1], with[2], with[3], with[4], with[5]);
	char what[64];

	snprintf(what, sizeof what, "%s %ld", name, with[0]);
	show(what, result);
	return result;
}

static int rarely(void)
{
	return below(16) == 0;
}

/* Linux ignores the upper half of a descriptor's register. */
static long any_number(void)
{
	long number = first + below(NUMBERS);

	return rarely() ? ONE_OF(-1, AT_FDCWD, 900, INT_MAX, number | 1L << 32) : number;
}

static int allows(long number, int access)
{
	int flags = fcntl(number, F_GETFL) & (O_ACCMODE | O_PATH);

	return flags == access || flags == O_RDWR;
}

/* Mostly one that is open for reading or for writing, since any other soon gives an error. */
static long number_for(int access)
{
	long number = any_number();

	for (int tries = below(2 * NUMBERS); tries > 0 && !allows(number, access); tries--)
		number = any_number();
	return number;
}

static long any_length(void)
{
	return below(ONE_OF(2, 300, 3 * PAGE, LONGEST, LONGEST));
}

static long any_offset(void)
{
	return rarely() ? ONE_OF(-1, -PAGE, LONG_MIN) : below(LONGEST);
}

/* Closes a new descriptor that lies beyond the numbers in use. */
static void keep_in_range(long number)
{
	if (number >= first + NUMBERS)
		MUST(!close(number));
}

static void open_file(void)
{
	static const char *const names[] = { "changing", "changing", "other",     "other",  "other",
					     ".",        "/dev/null", "/dev/zero", "none/x", "" };
	const char *name = names[below(COUNT(names))];
	long flags = ONE_OF(O_RDONLY, O_WRONLY, O_RDWR, O_RDWR, O_RDWR);

	flags |= ONE_OF(0, 0, O_APPEND, O_APPEND | O_CLOEXEC, O_CLOEXEC, O_TRUNC);
	if (below(4) == 0)
		flags |= ONE_OF(O_PATH, O_DIRECTORY, O_CREAT | O_EXCL, O_ACCMODE, UNKNOWN_FLAG);
	printf("%s with %#lx\n", name, flags);
	keep_in_range(CALL(openat, AT_FDCWD, (long)name, flags, 0600));
}

static void open_pipe(void)
{
	long flags = O_NONBLOCK | ONE_OF(0, 0, O_CLOEXEC, O_DIRECT, UNKNOWN_FLAG);
	int ends[2] = { -1, -1 };

	show("pipe2", syscall(SYS_pipe2, rarely() ? NULL : ends, flags));
	printf("its ends: %d %d\n", ends[0], ends[1]);
	keep_in_range(ends[0]);
	keep_in_range(ends[1]);
}

static void duplicate(void)
{
	long old = any_number(), new = any_number(), kind = below(4);

	if (kind == 0)
		keep_in_range(CALL(dup, old));
	else if (kind == 1)
		keep_in_range(CALL(dup2, old, new));
	else if (kind == 2)
		keep_in_range(CALL(dup3, old, new, ONE_OF(0, O_CLOEXEC, O_CLOEXEC, O_APPEND)));
	else
		keep_in_range(CALL(fcntl, old, ONE_OF(F_DUPFD, F_DUPFD_CLOEXEC), new));
}

static void close_some(void)
{
	long low = first + below(NUMBERS), high = rarely() ? UINT_MAX : low - 1 + below(3);

	if (below(3))
		CALL(close, any_number());
	else
		CALL(close_range, low, high, ONE_OF(0, CLOSE_RANGE_CLOEXEC, UNKNOWN_FLAG));
}

static int is_open(long number)
{
	return !(fcntl(number, F_GETFL) & O_PATH);
}

static void control(void)
{
	long number = any_number(), kind = below(6), unknown = is_open(number) ? 9999 : F_GETFD;

	if (kind == 0)
		CALL(fcntl, number, F_SETFD, below(4));
	else if (kind == 1)
		CALL(fcntl, number, F_SETFL, O_NONBLOCK | ONE_OF(0, O_APPEND, O_RDWR | O_TRUNC));
	else if (kind == 2)
		CALL(fcntl, number, F_SETPIPE_SZ, below(16 * PAGE));
	else if (kind == 3 && is_open(number))
		CALL(ioctl, number, ONE_OF(FIOCLEX, FIONCLEX));
	else
		CALL(fcntl, number, ONE_OF(F_GETPIPE_SZ, F_GETLEASE, F_GETOWN, F_GETSIG, unknown));
	CALL(fcntl, number, F_GETFD);
	CALL(fcntl, number, F_GETFL);
}

static void lock(void)
{
	long number = any_number(), command = ONE_OF(F_SETLK, F_GETLK, F_OFD_SETLK, F_OFD_GETLK);
	struct flock range = { .l_type = ONE_OF(F_RDLCK, F_WRLCK, F_UNLCK, 77) };

	range.l_start = any_offset();
	range.l_len = any_length();
	CALL(fcntl, number, command, rarely() && is_open(number) ? 0 : (long)&range);
	printf("its range: %d %ld %ld\n", range.l_type, range.l_start, range.l_len);
	CALL(flock, number, LOCK_NB | ONE_OF(LOCK_SH, LOCK_EX, LOCK_UN, 0));
}

static void examine(void)
{
	long number = any_number();
	struct pollfd wanted = { number, POLLIN | POLLOUT, 0 };
	struct stat status = { 0 };
	int waiting = -1;

	CALL(fstat, number, rarely() ? 0 : (long)&status);
	CALL(ioctl, number, FIONREAD, (long)&waiting);
	show("poll", poll(&wanted, 1, 0));
	printf("it is: %o %ld %d %#x\n", status.st_mode, status.st_size, waiting, wanted.revents);
}

static void resize(void)
{
	long number = number_for(O_WRONLY), offset = any_offset(), kind = below(8);
	long mode = ONE_OF(0, FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE, FALLOC_FL_PUNCH_HOLE);

	if (kind == 0)
		CALL(fdatasync, number);
	else if (kind < 3)
		CALL(fallocate, number, mode, offset, any_length());
	else
		CALL(ftruncate, number, offset);
}

static struct iovec any_part(char *area, long most)
{
	long length = any_length() % (most + 1);

	return (struct iovec){ area + below(LONGEST - length), length };
}

static int type_of(long number)
{
	struct stat status;

	return fstat(number, &status) ? 0 : status.st_mode & S_IFMT;
}

static void transfer(int is_read)
{
	int access = is_read ? O_RDONLY : O_WRONLY;
	long number = number_for(access), offset = any_offset(), kind = below(4);
	long count = below(PARTS + 1), flaw = below(24), result;
	char *area = is_read ? received : noise;
	struct iovec parts[PARTS];
	long vector = (long)parts, most = type_of(number) == S_IFIFO ? LONGEST_PIECE : LONGEST;

	for (int index = 0; index < PARTS; index++)
		parts[index] = any_part(area, kind < 2 ? most : most / PARTS);
	/* For a folder, only Linux accepts a vector without bytes. */
	if (type_of(number) == S_IFDIR)
		kind %= 2;
	if (offset < 0 || !allows(number, access) || type_of(number) != S_IFREG)
		flaw = -1;
	if (flaw == 0 && kind >= 2)
		parts[0].iov_len = -1;
	else if (flaw == 1)
		count = ONE_OF(-1, IOV_MAX + 1);
	else if (flaw == 2)
		vector = 0;
	else if (flaw == 3)
		parts[0] = (struct iovec){ area + LONGEST, 1 + below(PAGE) };
	else if (flaw == 4)
		parts[below(PARTS)] = (struct iovec){ area + LONGEST - PAGE, 2 * PAGE };
	long base = (long)parts[0].iov_base, length = parts[0].iov_len;

	if (kind < 2)
		printf("%ld bytes at %#lx\n", length, base - (long)area);
	for (int index = 0; kind >= 2 && index < count && index < PARTS; index++)
		printf("%ld bytes at %#lx\n", parts[index].iov_len, (char *)parts[index].iov_base - area);

	if (kind == 0)
		result = is_read ? CALL(read, number, base, length) : CALL(write, number, base, length);
	else if (kind == 1)
		result = is_read ? CALL(pread64, number, base, length, offset) :
				   CALL(pwrite64, number, base, length, offset);
	else if (kind == 2)
		result = is_read ? CALL(readv, number, vector, count) :
				   CALL(writev, number, vector, count);
	else
		result = is_read ? CALL(preadv, number, vector, count, offset) :
				   CALL(pwritev, number, vector, count, offset);
	if (result > 32 * PAGE)
		puts(is_read ? "a long read" : "a long write");
	/* All of the area, so that a byte in the wrong place shows. */
	if (is_read && result > 0)
		show("its bytes", hash(received, LONGEST));
}

static void send_file(void)
{
	long to = number_for(O_WRONLY), from = number_for(O_RDONLY);
	long offset = any_offset(), length = any_length();

	printf("%ld bytes from %ld\n", length, from);
	CALL(sendfile, to, from, below(2) ? (long)&offset : 0, length);
	printf("its offset: %ld\n", offset);
}

static void seek(void)
{
	long number = any_number(), offset = below(2) ? below(LONGEST) : -below(PAGE);

	CALL(lseek, number, offset, ONE_OF(SEEK_SET, SEEK_SET, SEEK_CUR, SEEK_END, 77));
}

static void read_some(void)
{
	transfer(1);
}

static void write_some(void)
{
	transfer(0);
}

void descriptor_step(void)
{
	static void (*const steps[])(void) = {
		open_file, open_file, open_file, open_file, open_pipe,  duplicate,  close_some,
		close_some, control,  lock,      examine,   resize,     seek,       send_file,
		read_some, read_some, read_some, read_some, write_some, write_some, write_some,
	};

	steps[below(COUNT(steps))]();
}

static char *guarded_area(void)
{
	char *area = mmap(NULL, 2 * LONGEST, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	MUST(area != MAP_FAILED && !mprotect(area, LONGEST, PROT_READ | PROT_WRITE));
	return area;
}

void start_descriptors(int first_free)
{
	first = first_free;
	noise = guarded_area();
	received = guarded_area();
	for (long index = 0; index < LONGEST; index++)
		noise[index] = below(256);
	signal(SIGPIPE, SIG_IGN);
	MUST(open("other", O_RDWR | O_CREAT | O_TRUNC, 0600) == first);
	for (int index = 1; index < NUMBERS; index++)
		open_file();
}
