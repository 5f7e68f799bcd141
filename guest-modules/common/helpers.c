/* Linux's macros and inline functions, as functions that Rust can call. Also bindgen's input. */

#include <asm/hw_irq.h>
#include <asm/ioctls.h>
#include <asm/irqdomain.h>
#include <linux/binfmts.h>
#include <linux/file.h>
#include <linux/inetdevice.h>
#include <linux/interrupt.h>
#include <linux/io.h>
#include <linux/irq.h>
#include <linux/kthread.h>
#include <linux/mman.h>
#include <linux/module.h>
#include <linux/pvclock_gtod.h>
#include <linux/sched/mm.h>
#include <linux/sockios.h>
#include <linux/timekeeper_internal.h>
#include <linux/umh.h>
#include <net/addrconf.h>
#include <net/sock.h>

unsigned long helper_local_irq_save(void)
{
	unsigned long flags;

	local_irq_save(flags);
	return flags;
}

void helper_local_irq_restore(unsigned long flags) { local_irq_restore(flags); }
void helper_local_bh_disable(void) { local_bh_disable(); }
void helper_local_bh_enable(void) { local_bh_enable(); }

struct task_struct *helper_current(void) { return current; }
void helper_set_current_state(unsigned int state) { set_current_state(state); }
bool helper_fatal_signal_pending(void) { return fatal_signal_pending(current); }
void helper_cond_resched(void) { cond_resched(); }

unsigned long *helper_arg_start(struct mm_struct *space) { return &space->arg_start; }
unsigned long helper_arg_end(struct mm_struct *space) { return space->arg_end; }

phys_addr_t helper_virt_to_phys(void *address) { return virt_to_phys(address); }
phys_addr_t helper_page_to_phys(struct page *page) { return page_to_phys(page); }
struct page *helper_virt_to_page(void *address) { return virt_to_page(address); }
void helper_vm_flags_set(struct vm_area_struct *vma, vm_flags_t flags) { vm_flags_set(vma, flags); }

void *helper_alloc_pages_exact(size_t size)
{
	return alloc_pages_exact(size, GFP_KERNEL_ACCOUNT | __GFP_ZERO | __GFP_RETRY_MAYFAIL |
					       __GFP_NOWARN);
}

struct page *helper_try_alloc_pages(unsigned int order)
{
	return alloc_pages(GFP_NOWAIT | __GFP_COMP, order);
}

void helper_put_page(struct page *page) { put_page(page); }

void helper_timer_setup(struct timer_list *timer, void (*expired)(struct timer_list *))
{
	timer_setup(timer, expired, 0);
}

unsigned long helper_jiffies_in(unsigned int milliseconds)
{
	return jiffies + msecs_to_jiffies(milliseconds);
}

void helper_hrtimer_setup(struct hrtimer *timer, enum hrtimer_restart (*expired)(struct hrtimer *))
{
	hrtimer_init(timer, CLOCK_MONOTONIC, HRTIMER_MODE_REL);
	timer->function = expired;
}

void helper_hrtimer_start(struct hrtimer *timer, u64 microseconds)
{
	hrtimer_start(timer, microseconds * NSEC_PER_USEC, HRTIMER_MODE_REL);
}

void helper_sock_orphan(struct sock *sk) { sock_orphan(sk); }
void helper_sock_put(struct sock *sk) { sock_put(sk); }
size_t helper_msg_data_left(struct msghdr *message) { return msg_data_left(message); }
int helper_memcpy_to_msg(struct msghdr *to, void *from, int size) { return memcpy_to_msg(to, from, size); }
bool helper_netif_carrier_ok(struct net_device *device) { return netif_carrier_ok(device); }
void helper_dev_put(struct net_device *device) { dev_put(device); }
sockptr_t helper_user_sockptr(unsigned long address) { return USER_SOCKPTR((void __user *)address); }

unsigned int helper_carrier_changes(struct net_device *device)
{
	return atomic_read(&device->carrier_up_count) + atomic_read(&device->carrier_down_count);
}

void helper_sock_poll_wait(struct file *file, struct socket *socket, poll_table *table)
{
	sock_poll_wait(file, socket, table);
}
