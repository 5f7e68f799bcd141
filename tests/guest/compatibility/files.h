/* What the two halves of ../files.c share. */
#pragma once
#include <err.h>

#define PAGE 4096L
#define COUNT(array) (sizeof(array) / sizeof *(array))
#define MUST(condition) ((condition) ? (void)0 : err(2, "line %d: %s", __LINE__, #condition))

/* The next number of the seeded sequence. */
long below(long bound);
long hash(const char *bytes, long length);
/* Prints a call's result, or the name of its error. */
void show(const char *what, long result);

/* Descriptors from `first` on are free for descriptor_step, which also writes the file "other". */
void start_descriptors(int first);
void descriptor_step(void);
