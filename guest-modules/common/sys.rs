//! Bindgen's output for `helpers.c`.

#![allow(clippy::all, clippy::undocumented_unsafe_blocks, improper_ctypes, missing_docs)]
#![allow(non_camel_case_types, non_snake_case, non_upper_case_globals)]
#![allow(unreachable_pub, unsafe_op_in_unsafe_fn)]

// `bindgen_parameters` leaves these to be defined by hand.
type __kernel_size_t = usize;
type __kernel_ssize_t = isize;

include!(env!("POSTERN_BINDINGS"));
