//! System calls. `dispatch` lists those that need code of their own and `shapes` the plain local
//! ones. Any other gets ENOSYS.

mod descriptor;
mod dispatch;
pub mod epoll;
mod folder;
pub mod futex;
pub mod local;
mod mapped_file;
mod mapping;
pub mod memory_file;
mod own_files;
pub mod path;
pub mod possible;
mod read_only;
mod readiness;
mod robust;
mod sealed;
pub mod shapes;
pub mod signal;
pub mod signal_info;
mod spawn;
mod status;
pub mod transfer;
pub mod view;
