/* The ring module's parameter and exports, which only C macros can declare. */

#include "../common/helpers.c"

unsigned int postern_capacity = 256;
module_param_named(capacity, postern_capacity, uint, 0444);
MODULE_PARM_DESC(capacity, "Entries in each queue: a power of two from 2 to 4096");

#ifdef FAULTS
unsigned int postern_corrupt;
module_param_named(corrupt, postern_corrupt, uint, 0644);
MODULE_PARM_DESC(corrupt, "For tests: kick with corrupt indices before each flush");
#endif

/* Only the address matters here; common/ring.rs has the signatures. */
#define EXPORT_RUST(name) extern void name(void); EXPORT_SYMBOL_GPL(name)

EXPORT_RUST(postern_ring_listen);
EXPORT_RUST(postern_ring_submit);
EXPORT_RUST(postern_ring_flush);
EXPORT_RUST(postern_ring_take);
EXPORT_RUST(postern_ring_peek);
EXPORT_RUST(postern_ring_add_pockets);
EXPORT_RUST(postern_ring_submit_with);
EXPORT_RUST(postern_ring_begin_draining);
EXPORT_RUST(postern_ring_end_draining);
EXPORT_RUST(postern_ring_readiness);
EXPORT_RUST(postern_ring_set_clocks);
EXPORT_RUST(postern_ring_hypercall);
