//! Declaring a module, and its life from loading to unloading.

use crate::error::{Result, from_result};
use core::cell::UnsafeCell;
use core::ffi::c_void;

/// A module's state. Dropping it unloads the module.
pub trait Module: Sized + Sync + Send {
    /// Runs when the module is loaded.
    fn init(module: &'static ThisModule) -> Result<Self>;
}

/// Linux's `struct module`.
pub struct ThisModule(*mut c_void);

impl ThisModule {
    /// `THIS_MODULE`.
    pub fn as_ptr(&self) -> *mut c_void {
        self.0
    }
}

/// The static in which `module!` keeps the state.
pub struct Instance<M> {
    this: UnsafeCell<ThisModule>,
    state: UnsafeCell<Option<M>>,
}

// SAFETY: only `start` and `stop` write, and Linux calls them one after the other.
unsafe impl<M: Module> Sync for Instance<M> {}

impl<M: Module> Instance<M> {
    /// Before loading.
    pub const fn empty() -> Self {
        let this = UnsafeCell::new(ThisModule(core::ptr::null_mut()));
        Self { this, state: UnsafeCell::new(None) }
    }

    /// # Safety
    ///
    /// Only for the module's init function, with `THIS_MODULE`.
    pub unsafe fn start(&'static self, module: *mut c_void) -> i32 {
        // SAFETY: nothing else of the module runs yet.
        let (this, state) = unsafe { (&mut *self.this.get(), &mut *self.state.get()) };
        this.0 = module;
        from_result(move || {
            *state = Some(M::init(this)?);
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only for the module's exit function.
    pub unsafe fn stop(&self) {
        // SAFETY: `start` has returned, and nothing else refers to the state.
        unsafe { *self.state.get() = None };
    }
}

/// Declares the crate to be a module. Its name is the one that Kbuild gives it.
#[macro_export]
macro_rules! module {
    (
        type: $state:ty,
        name: $name:literal,
        description: $description:literal,
        license: $license:literal,
    ) => {
        const _: () = {
            const INFO: &str = concat!("description=", $description, "\0license=", $license, "\0");

            #[used]
            #[link_section = ".modinfo"]
            static MODINFO: [u8; INFO.len()] = *INFO.as_bytes().first_chunk().unwrap();

            static INSTANCE: $crate::Instance<$state> = $crate::Instance::empty();

            #[no_mangle]
            unsafe extern "C" fn shim_start(module: *mut ::core::ffi::c_void) -> i32 {
                // SAFETY: only the init function of helpers.c calls this.
                unsafe { INSTANCE.start(module) }
            }

            #[no_mangle]
            unsafe extern "C" fn shim_stop() {
                // SAFETY: only the exit function of helpers.c calls this.
                unsafe { INSTANCE.stop() }
            }
        };
    };
}
