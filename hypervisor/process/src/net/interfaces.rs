//! The `ioctl`s that ask about network interfaces, which are the comm VM's.
//!
//! The comm VM answers for all of them at once, and the hypervisor picks. So it never sees the name
//! that was asked for, which may come from the compute kernel.

use crate::prelude::*;
use linux_raw_sys::ioctl::*;
use linux_raw_sys::net::{AF_INET, IFNAMSIZ, SOCK_DGRAM};
use postern_abi::ring::Op;
use postern_relay::{Call, Extent};

const MAX_INTERFACES: usize = 64;
const SIZE: usize = size_of::<Interface>();

/// `struct ifreq`. What the value means depends on the request.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Interface {
    name: [u8; IFNAMSIZ as usize],
    value: [u32; 6],
}

impl Interface {
    fn name(&self) -> impl Iterator<Item = &u8> {
        self.name.iter().take(IFNAMSIZ as usize - 1).take_while(|byte| **byte != 0)
    }
}

/// Whether a request belongs here.
pub fn asks_of_interfaces(request: u32) -> bool {
    let others = [SIOCGIFCONF, SIOCGIFNAME, SIOCGIFINDEX, SIOCGIFFLAGS, SIOCGIFMTU, SIOCGIFHWADDR];
    others.contains(&request) || is_for_address(request) || request == SIOCGIFTXQLEN
}

fn is_for_address(request: u32) -> bool {
    matches!(request, SIOCGIFADDR | SIOCGIFDSTADDR | SIOCGIFBRDADDR | SIOCGIFNETMASK)
}

impl Thread {
    /// The C library asks on a Unix socket, so each request gets a remote socket of its own.
    async fn ask_all(&self, request: u32) -> Result<(u64, Option<Extent>)> {
        let descriptor = self.socket(AF_INET.into(), (SOCK_DGRAM | O_CLOEXEC).into(), 0).await?;
        let Description::Remote(socket) = self.description(descriptor) else { return Err(EIO) };
        let output = self.process.store.reserve(MAX_INTERFACES * SIZE).ok();
        let call = Call { output, ..socket.call(Op::Interfaces, request.into(), 0) };
        let answer = self.remote(descriptor, call).await;
        self.close(descriptor).await.and(answer)
    }

    pub async fn query_interfaces(&self, request: u32, address: u64) -> Result<u64> {
        let (length, output) = match request {
            SIOCGIFCONF => self.ask_all(SIOCGIFADDR).await?,
            SIOCGIFNAME => self.ask_all(SIOCGIFINDEX).await?,
            _ => self.ask_all(request).await?,
        };
        let (output, memory) = (output.ok_or(EIO)?, &mut *self.memory());
        let all = (0..to_usize(length) / SIZE).map(|index| output.get::<Interface>(index * SIZE));
        let mut all = all.filter(|it| it.name.contains(&0));
        if request == SIOCGIFCONF {
            let [room, list] = memory.get::<[u64; 2]>(address)?;
            // With no list, the program only asks how much room it needs.
            let most = if list == 0 { MAX_INTERFACES } else { int(room).max(0) as usize / SIZE };
            let mut used = 0;
            for interface in all.take(most) {
                let entry = if list == 0 { 0 } else { list.wrapping_add(used) };
                memory.put_optional(entry, &interface)?;
                used += SIZE as u64;
            }
            return memory.put(address, &uint(used)).map(|()| 0);
        }
        let asked: Interface = memory.get(address)?;
        let found = match request {
            SIOCGIFNAME => all.find(|it| it.value[0] == asked.value[0]),
            _ => all.find(|it| it.name().eq(asked.name())),
        };
        let found = found.ok_or(if is_for_address(request) { EADDRNOTAVAIL } else { ENODEV })?;
        memory.put(address, &found).map(|()| 0)
    }
}
