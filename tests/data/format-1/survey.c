// Prints what a trusted program is given and what it may do. It uses no library, so that a bundle
// that holds it is small.

#include <fcntl.h>
#include <netinet/in.h>
#include <sys/syscall.h>

#define HOST 0x0a000202

static long call(long number, long first, long second, long third)
{
	long result;
	asm volatile("syscall"
		     : "=a"(result)
		     : "a"(number), "D"(first), "S"(second), "d"(third)
		     : "rcx", "r11", "memory");
	return result;
}

static void print(const char *text)
{
	for (; *text; text++)
		call(SYS_write, 1, (long)text, 1);
}

static void line(const char *name, const char *value)
{
	print(name);
	print(": ");
	print(value);
	print("\n");
}

// "ok", or an errno of up to three digits.
static void outcome(const char *name, long result)
{
	char number[] = { '0' + -result / 100, '0' + -result / 10 % 10, '0' + -result % 10, 0 };
	line(name, result >= 0 ? "ok" : number);
}

static void show(const char *path)
{
	char contents[32] = { 0 };
	long file = call(SYS_open, (long)path, O_RDONLY, 0);
	if (file >= 0 && call(SYS_read, file, (long)contents, sizeof(contents) - 1) >= 0)
		line(path, contents);
	else
		outcome(path, file);
}

static struct sockaddr_in address(unsigned host, unsigned short port)
{
	return (struct sockaddr_in){ .sin_family = AF_INET,
				     .sin_port = __builtin_bswap16(port),
				     .sin_addr = { __builtin_bswap32(host) } };
}

static long greet(int type, struct sockaddr_in peer)
{
	long socket = call(SYS_socket, AF_INET, type, 0);
	long result = call(SYS_connect, socket, (long)&peer, sizeof(peer));
	return result < 0 ? result : call(SYS_write, socket, (long)"hello", 5);
}

static long serve(struct sockaddr_in own)
{
	long socket = call(SYS_socket, AF_INET, SOCK_STREAM, 0);
	long result = call(SYS_bind, socket, (long)&own, sizeof(own));
	if (result >= 0)
		result = call(SYS_listen, socket, 1, 0);
	call(SYS_close, socket, 0, 0);
	return result;
}

// The stack holds the count of arguments, then the arguments and the environment, each with a null.
void survey(char **stack)
{
	char **word = stack + 2;
	for (; *word; word++)
		line("argument", *word);
	for (word++; *word; word++)
		line("variable", *word);

	show("/etc/survey.conf");
	show("/etc/survey.d/sealed");
	show("/etc/survey.d/planted");
	show("/srv/outbox/report");
	show("/srv/single");
	show("/srv/secret");
	outcome("tcp 8000", greet(SOCK_STREAM, address(HOST, 8000)));
	outcome("tcp 8011", greet(SOCK_STREAM, address(HOST, 8011)));
	outcome("tcp 8020", greet(SOCK_STREAM, address(HOST, 8020)));
	outcome("dns", greet(SOCK_DGRAM, address(INADDR_LOOPBACK, 53)));
	outcome("listen 80", serve(address(INADDR_ANY, 80)));
	outcome("listen 81", serve(address(INADDR_ANY, 81)));
	call(SYS_exit_group, 0, 0, 0);
}

asm(".globl _start\n"
    "_start: mov %rsp, %rdi\n"
    "call survey\n");
