//! `postern_client`: the compute VM's remote sockets, lanes, and the start of twins.
//!
//! The hypervisor trusts none of this. The checks here protect Linux's users from each other.

mod calls;
mod clock;
#[path = "../common/mod.rs"]
mod common;
mod exec;
mod family;
mod interface;
mod lane;
mod remote;
mod status;

use common::{ring, sys};
use kernel::prelude::*;

module! {
    type: ClientModule,
    name: "postern_client",
    description: "Remote sockets and twins for Postern's compute VM",
    license: "GPL",
}

struct ClientModule;

impl kernel::Module for ClientModule {
    fn init(module: &'static ThisModule) -> Result<Self> {
        let programs = exec::read_programs()?;
        family::register()?;
        // SAFETY: the module is loading. It stays, so nothing that it registers names an owner.
        unsafe { sys::__module_get(module.as_ptr().cast()) };
        ring::listen(Some(calls::on_interrupt));
        clock::follow();
        exec::register(programs);
        Ok(Self)
    }
}
