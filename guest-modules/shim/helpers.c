/* What kernel/ needs from Linux, and a module's entry points. Also bindgen's input. */

#include <linux/errname.h>
#include <linux/module.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

/* bindgen cannot evaluate these macros by itself. */
static const unsigned int SHIM_GFP_KERNEL __maybe_unused = GFP_KERNEL;
static const unsigned int SHIM_GFP_ATOMIC __maybe_unused = GFP_ATOMIC;
static const unsigned long SHIM_PAGE_SIZE __maybe_unused = PAGE_SIZE;

void *shim_kmalloc(size_t size, unsigned int flags) { return kmalloc(size, flags); }
void *shim_kvmalloc(size_t size, unsigned int flags) { return kvmalloc(size, flags); }
void shim_kvfree(void *address) { kvfree(address); }

bool shim_copy_from_user(void *to, unsigned long from, size_t size)
{
	return !copy_from_user(to, (void __user *)from, size);
}

bool shim_copy_to_user(unsigned long to, const void *from, size_t size)
{
	return !copy_to_user((void __user *)to, from, size);
}

const char *shim_errname(int error) { return errname(error); }
void shim_pr_err(const char *text) { pr_err(KBUILD_MODNAME ": %s", text); }
void shim_pr_info(const char *text) { pr_info(KBUILD_MODNAME ": %s", text); }
void __noreturn shim_bug(void) { BUG(); }

/* `module!` defines these. */
int shim_start(void *module);
void shim_stop(void);

static int __init start(void) { return shim_start(THIS_MODULE); }
static void __exit stop(void) { shim_stop(); }

module_init(start);
module_exit(stop);
