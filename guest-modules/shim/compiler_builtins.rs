//! rustc links every crate with one of this name. It is empty: Linux exports `memcpy` and its kin,
//! and modpost refuses a module that needs any other intrinsic.

#![allow(internal_features)]
#![feature(compiler_builtins)]
#![compiler_builtins]
#![no_std]
