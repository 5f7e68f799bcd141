//! Gives the NIC to the comm VM, and hides what neither VM may have.

use crate::prelude::*;
use crate::{ivrs::Ivrs, pci::ETHERNET};

/// Sets each function's owner, and returns the comm VM's.
pub fn assign(functions: &mut [Function], ivrs: &Ivrs, config: &Config) -> Result<Function> {
    let exists = |bdf| functions.iter().any(|f| f.bdf == bdf);
    if let Some(bdf) = config.hide.iter().find(|&&bdf| !exists(bdf)) {
        fail!("`hide={bdf}`: there is no such PCI function; `lspci` lists them");
    }
    let named: Vec<_> =
        functions.iter().filter(|f| config.hide.contains(&f.bdf)).cloned().collect();
    let unwanted = |bdf| named.iter().any(|f| f.is_or_leads_to(bdf));
    let unconfined = |bdf: Bdf| ivrs.ids_of(bdf.0).next().is_none();

    let default = || functions.iter().find(|f| f.class() == ETHERNET && !unwanted(f.bdf));
    let Some(nic) = config.nic.or_else(|| default().map(|function| function.bdf)) else {
        fail!(
            "no Ethernet function for the comm VM: add a NIC, or plug in a USB Ethernet adapter \
             and name its controller with `nic=`"
        );
    };
    if unwanted(nic) {
        fail!("`nic={nic}` is also hidden by a `hide=`: remove one of the two");
    }
    if unconfined(nic) && exists(nic) {
        fail!("no IOMMU serves the NIC {nic}: move it to another slot, or choose with `nic=`");
    }

    for function in functions.iter_mut() {
        let bdf = function.bdf;
        let is_iommu = ivrs.units.iter().any(|unit| unit.id == bdf.0);
        let free_dma = function.kind == Kind::Endpoint && unconfined(bdf);
        if function.is_network() || unwanted(bdf) || is_iommu || free_dma {
            function.owner = Owner::Hidden;
        }
        if function.leads_to(nic) {
            function.kind = Kind::Shared;
        }
    }
    give_to_comm(functions, nic, config.comm_memory)
}

fn give_to_comm(functions: &mut [Function], bdf: Bdf, comm_memory: u64) -> Result<Function> {
    let is_suitable = |f: &&mut Function| f.bdf == bdf && (f.is_network() || f.is_xhci());
    let Some(nic) = functions.iter_mut().find(is_suitable) else {
        fail!("`nic={bdf}`: there is no NIC or USB 3 controller at that address; see `lspci`");
    };
    nic.owner = Owner::Vm(Role::Comm);
    for (index, bar) in nic.bars() {
        match bar.map(|bar| bar.start) {
            // Ports belong to the compute VM, so the NIC loses its BARs for them.
            None => nic.remove_bar(index),
            Some(0) => fail!("the firmware gave the NIC {bdf} no address: enable it in the set-up"),
            // The comm VM has its RAM from address 0, and the NIC at its real addresses.
            Some(start) if start < comm_memory => {
                let limit = start / MIB;
                fail!("the comm VM's memory would cover its NIC: set `comm_mem={limit}M` or less")
            }
            Some(_) => {}
        }
    }
    Ok(nic.clone())
}
