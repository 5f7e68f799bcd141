/*
 * Usage: files FOLDER SEED STEPS
 * Makes random calls on files, their mappings and descriptors, and prints every result and the final
 * bytes' hash. A trusted run must print what a plain one does. Link with compatibility/descriptors.c.
 */
#define _GNU_SOURCE
#include "compatibility/files.h"
#include <errno.h>
#include <fcntl.h>
#include <setjmp.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

/* Longer than a lane. */
#define MOST (48 * PAGE)

/* Only the constant file is mapped privately: when a private page is copied is not specified. */
static int changing, constant, direct, sockets[2];
static struct view {
	char *bytes;
	long length, offset;
	int is_shared;
} views[4];
static char buffer[MOST] __attribute__((aligned(PAGE)));
static sigjmp_buf after_fault;
static uint64_t state;

long below(long bound)
{
	state = state * 6364136223846793005 + 1442695040888963407;
	return (state >> 33) % bound;
}

long hash(const char *bytes, long length)
{
	uint64_t sum = 0, word;
	long index = 0;

	for (; index + (long)sizeof word <= length; index += sizeof word) {
		memcpy(&word, bytes + index, sizeof word);
		sum = (sum ^ sum >> 32) * 31 + word;
	}
	for (; index < length; index++)
		sum = sum * 31 + bytes[index];
	return sum % INT64_MAX;
}

void show(const char *what, long result)
{
	if (result == -1)
		printf("%s: %s\n", what, strerrorname_np(errno));
	else
		printf("%s: %ld\n", what, result);
}

static void show_read(const char *what, long count)
{
	show(what, count);
	show("its bytes", hash(buffer, count));
}

static long file_size(int file)
{
	struct stat status;

	MUST(!fstat(file, &status));
	return status.st_size;
}

static void on_fault(int signal)
{
	siglongjmp(after_fault, signal);
}

static void write_file(int file, long length, long offset)
{
	for (long index = 0; index < length; index++)
		buffer[index] = below(256);
	show("pwrite", pwrite(file, buffer, length, offset));
}

static void map(struct view *view)
{
	if (view->bytes)
		show("munmap", munmap(view->bytes, view->length));
	*view = (struct view){ NULL, (1 + below(48)) * PAGE, below(8) * PAGE, below(3) > 0 };
	view->bytes = mmap(NULL, view->length, PROT_READ | PROT_WRITE,
			   view->is_shared ? MAP_SHARED : MAP_PRIVATE,
			   view->is_shared ? changing : constant, view->offset);
	MUST(view->bytes != MAP_FAILED);
}

static void resize(struct view *view)
{
	long length = (1 + below(48)) * PAGE;

	view->bytes = mremap(view->bytes, view->length, length, MREMAP_MAYMOVE);
	MUST(view->bytes != MAP_FAILED);
	view->length = length;
}

/* The child leaves without `munmap` or `msync`. */
static void store_in_child(char *byte, char value)
{
	int status;

	if (!fork()) {
		signal(SIGBUS, SIG_DFL);
		*byte = value;
		_exit(0);
	}
	MUST(wait(&status) > 0);
	show("the child's signal", WIFSIGNALED(status) ? WTERMSIG(status) : 0);
}

/* Calls whose buffer is a part of a mapping that the file covers. */
static void transfer(struct view *view, long at)
{
	long covered = file_size(view->is_shared ? changing : constant) - view->offset;
	long length = (covered < view->length ? covered : view->length) - at;

	if (length <= 0)
		return;
	length = 1 + below(length);
	if (below(2)) {
		show("pread to a mapping", pread(constant, view->bytes + at, length, below(PAGE)));
		return;
	}
	show("send from a mapping", send(sockets[0], view->bytes + at, length, 0));
	if (below(2))
		show_read("recv", recv(sockets[1], buffer, length, 0));
	else
		show("recv to a mapping", recv(sockets[1], view->bytes + at / 2, length, 0));
}

static void mapping_step(void)
{
	struct view *view = &views[below(COUNT(views))];
	long at = below(view->length), kind = below(16), value = below(256);
	/* What is stored past the end, in the file's last page, may or may not stay. */
	long place = view->offset + at, size = file_size(view->is_shared ? changing : constant);
	int is_in_tail = place >= size && place / PAGE * PAGE < size;

	if (kind == 0) {
		map(view);
	} else if (kind == 1) {
		resize(view);
	} else if (kind == 2) {
		show("ftruncate", ftruncate(changing, below(MOST)));
	} else if (kind == 3) {
		write_file(changing, value % 2 ? value : below(MOST), at);
	} else if (kind == 4) {
		show_read("pread", pread(changing, buffer, below(MOST), at));
	} else if (kind == 5) {
		show("sync", value % 2 ? fdatasync(changing) : msync(view->bytes, view->length, MS_SYNC));
		show_read("from the disk", pread(direct, buffer, MOST, 0));
	} else if (kind == 6) {
		show("madvise", madvise(view->bytes + at / PAGE * PAGE, PAGE, MADV_DONTNEED));
	} else if (kind == 7) {
		show("evict", posix_fadvise(value % 2 ? changing : constant, 0, 0, POSIX_FADV_DONTNEED));
	} else if (kind == 8) {
		transfer(view, at);
	} else if (kind < 12 || is_in_tail) {
		show("load", (unsigned char)*(volatile char *)&view->bytes[at]);
	} else if (kind == 12 && below(4) == 0) {
		store_in_child(&view->bytes[at], value);
	} else {
		view->bytes[at] = value;
		puts("stored");
	}
}

static void show_file(const char *name)
{
	int file = open(name, O_RDONLY);

	for (long offset = 0; offset <= file_size(file); offset += MOST)
		show_read("at the end", pread(file, buffer, MOST, offset));
}

int main(int argc, char **argv)
{
	static long steps;

	MUST(argc == 4 && !chdir(argv[1]));
	state = atol(argv[2]);
	changing = open("changing", O_RDWR | O_CREAT | O_TRUNC, 0600);
	constant = open("constant", O_RDWR | O_CREAT | O_TRUNC, 0600);
	/* Past the page cache, where the file system allows that. */
	direct = open("changing", O_RDONLY | O_DIRECT);
	MUST(changing >= 0 && constant >= 0 && direct >= 0);
	MUST(!socketpair(AF_UNIX, SOCK_DGRAM, 0, sockets));
	write_file(changing, MOST / 2, 0);
	write_file(constant, MOST - 9 * PAGE - 100, 0);
	for (size_t index = 0; index < COUNT(views); index++)
		map(&views[index]);
	start_descriptors(sockets[1] + 1);
	signal(SIGBUS, on_fault);
	steps = atol(argv[3]);
	if (sigsetjmp(after_fault, 1))
		puts("SIGBUS");
	while (steps-- > 0)
		below(2) ? mapping_step() : descriptor_step();
	show_file("changing");
	show_file("other");
	return 0;
}
