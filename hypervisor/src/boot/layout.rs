//! Divides RAM, and builds the hypervisor's own page table.

use core::ops::Range;

use postern_base::address::HostPhysical;
use postern_config::Config;
use postern_platform::memory::{self, ALL, LOW, MIB, PAGE, RangeSet, pages_around};
use postern_platform::multiboot::{BootInfo, Module};
use postern_platform::page_table::{Format, NO_EXECUTE, PageTable, WRITABLE};
use postern_platform::{Result, fail};

use crate::heap;

unsafe extern "C" {
    safe static image_start: u8;
    safe static text_end: u8;
    safe static rodata_end: u8;
    safe static image_end: u8;
    safe static compute_stack_guard: u8;
    safe static comm_stack_guard: u8;
}

/// Large pieces are aligned for large pages.
const ALIGNMENT: u64 = 2 * MIB;

pub struct Layout {
    /// What the compute VM and its devices must not reach: the image, the heap, the pool, the comm
    /// VM's RAM, the trampoline, and every module but the compute VM's initrd.
    pub private: RangeSet,
    pub comm: Range<u64>,
    /// The compute VM's RAM.
    pub compute: RangeSet,
    /// The part of `compute` that holds nothing yet.
    pub free: RangeSet,
    /// The page in which the other cores start. It stays private, as one of them may be late.
    pub trampoline: HostPhysical,
    pub page_table: PageTable,
    /// What `page_table` maps as data.
    pub mapped: RangeSet,
}

impl Layout {
    /// Sets the hypervisor's memory aside, and gives the heap its share.
    ///
    /// # Safety
    /// Call this once, with GRUB's information.
    pub unsafe fn claim(info: &mut BootInfo, config: &Config) -> Result<Self> {
        let place = |symbol: &u8| HostPhysical::of(symbol).0;
        let image = place(&image_start)..place(&image_end);
        log::debug!("the hypervisor's image: {image:#x?}");
        let mut ram = memory::usable(&info.memory_map);
        // The hypervisor leaves page 0 unmapped, and Linux does not use it.
        ram.remove(0..PAGE);

        if !ram.contains(&image) {
            fail!("the firmware uses the memory at 2 MiB, where GRUB has put Postern: report this");
        }

        let loaded = |info: &BootInfo| -> RangeSet {
            info.modules.iter().map(|it| pages_around(&it.range)).chain([image.clone()]).collect()
        };
        let mut free = ram.clone().without(&loaded(info));
        let trampoline = free.take_low(PAGE, PAGE, 0..MIB).ok_or("no free RAM below 1 MiB")?;
        log::debug!("the page where cores start: {trampoline:#x?}");
        free = free.without(&info.boot_services);
        for module in info.modules.iter_mut().filter(|module| module.range.start < MIB) {
            // SAFETY: nothing refers to the module yet, and the first 4 GiB are mapped.
            unsafe { move_up(module, &mut free)? };
        }
        let mut private = loaded(info);
        private.add(trampoline.clone());
        private.remove(pages_around(&info.required("compute-initrd")?.range));

        let mut take = |what, size: u64, within| -> Result<_> {
            let Some(range) = free.take_high(size.next_multiple_of(PAGE), ALIGNMENT, within) else {
                let size = size.div_ceil(MIB);
                fail!(
                    "no room for {what} ({size} MiB): lower `comm_mem=` or `trusted_mem=`, or add RAM"
                );
            };
            log::debug!("{what}: {range:#x?}");
            private.add(range.clone());
            Ok(range)
        };
        let pool = take("the memory of trusted processes", config.trusted_memory, ALL)?;
        let comm = take("the comm VM's memory", config.comm_memory, ALL)?;
        // Only the first 4 GiB are mapped so far.
        let heap = take("the hypervisor's heap", heap::size_for(config.trusted_memory), LOW)?;
        // SAFETY: both were free RAM and are now private; the table below maps the pool.
        unsafe { heap::grow(heap, pool) };

        let mut mapped = info.addresses();
        for hole in [0, place(&compute_stack_guard), place(&comm_stack_guard)] {
            mapped.remove(hole..hole + PAGE);
        }
        let mut page_table = PageTable::new(Format::Processor, heap::permanent);
        page_table.map_direct(image.start..place(&text_end), 0);
        page_table.map_direct(image.start..place(&rodata_end), NO_EXECUTE);
        for range in mapped.iter() {
            page_table.map_direct(range, WRITABLE | NO_EXECUTE);
        }
        let compute = ram.without(&private);
        let trampoline = HostPhysical(trampoline.start);
        Ok(Self { private, comm, compute, free, trampoline, page_table, mapped })
    }

    /// Maps a device's registers. The firmware's MTRRs make them uncached.
    pub fn map_registers(&mut self, range: &Range<u64>) {
        self.page_table.map_direct(pages_around(range), WRITABLE | NO_EXECUTE);
    }

    /// The bytes of a module that stays private.
    pub fn module(&self, info: &BootInfo, name: &str) -> Option<&'static [u8]> {
        let range = &info.module(name).filter(|module| self.private.contains(&module.range))?.range;
        // SAFETY: private memory is mapped, and nothing writes to a module in it.
        Some(unsafe { super::physical(range) })
    }
}

/// Under UEFI, GRUB may put a small module at address 0, which Linux takes for no initrd.
/// Linux also needs the little RAM that there is below 1 MiB.
///
/// # Safety
/// The module and all of `free` below 4 GiB must be mapped, and otherwise unused.
unsafe fn move_up(module: &mut Module, free: &mut RangeSet) -> Result<()> {
    let length = module.range.end - module.range.start;
    let place = free.take_high(length.next_multiple_of(PAGE), PAGE, MIB..LOW.end);
    let start = place.ok_or("no room for GRUB's modules: add RAM")?.start;
    log::debug!("moved module `{}` up from {:#x}", module.name, module.range.start);
    let [from, to] = [module.range.start, start].map(|it| HostPhysical(it).pointer::<u8>());
    // SAFETY: as the caller promised.
    unsafe { from.copy_to(to, length as usize) };
    module.range = start..start + length;
    Ok(())
}
