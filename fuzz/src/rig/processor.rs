//! A processor that plays a program from a script. It reaches memory as the real one does: through
//! the hypervisor's page tables, and a TLB that is flushed only when the real one would be.

use super::bundle::CODE;
use super::{Ram, pool};
use postern_base::address::{GuestPhysical, HostPhysical, Virtual};
use postern_base::frame::{PAGE_SIZE, Page, pieces};
use postern_base::window::Window;
use postern_process::processor::vector::PAGE_FAULT;
use postern_process::processor::{Context, Exit, GuestPage, Processor, Registers};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use zerocopy::FromBytes;

/// x87, SSE and AVX.
pub const VECTOR_FEATURES: u64 = 0b111;
const VECTOR_SIZE: usize = 832;
const MXCSR: usize = 24;
const XMM0: Range<usize> = 160..176;
const XSAVE_HEADER: usize = 512;

const FAULT_WRITE: u32 = 1 << 1;
const FAULT_FETCH: u32 = 1 << 4;

const PRESENT_USER: u64 = 0b101;
const WRITABLE: u64 = 1 << 1;
const NO_EXECUTE: u64 = 1 << 63;
const FRAME: u64 = 0x000f_ffff_ffff_f000;
/// Stands for the hypervisor's entries in a root.
const UPPER_HALF: u8 = 0x5a;
/// Where the compute VM's pages seem to be: above every host pointer.
const GUEST_BASE: u64 = 1 << 48;
const GUEST_PAGES: u64 = 16;
/// The page of the compute VM at which every twin's page tables start. Three more follow it.
pub const TWIN_ROOT: u64 = 12 * PAGE_SIZE as u64;
/// In RAX while an access waits for its page. Entering a signal handler clears it.
const FAULTING: u64 = 0xfa17_fa17_fa17_fa17;

/// What a thread does when it next runs. With nothing to do, it is interrupted.
pub enum Action {
    Call(u32, [u64; 6]),
    Load(u64, usize),
    Store(u64, Vec<u8>),
    Fetch(u64),
    Raise(u8),
    Change(Box<dyn FnOnce(&mut Context)>),
}

/// The processor's view of one thread.
#[derive(Default)]
pub(super) struct Script {
    pub action: Option<Action>,
    /// The page that the action last faulted on.
    pub fault: Option<u64>,
    /// Whether the twin has been asked for something since, such as that page.
    pub has_asked: bool,
    /// The bytes of the last access that completed.
    pub accessed: Option<Vec<u8>>,
    /// As they were when the thread was last interrupted.
    pub registers: Registers,
    pub is_idle: bool,
}

#[derive(Default)]
pub(super) struct State {
    pub script: Script,
    /// Of the page tables in use, with the generation of its frame; 0 for the hypervisor's own.
    root: (u64, Option<u32>),
    /// For each page, its entry and the generation of its frame.
    tlb: BTreeMap<u64, (u64, Option<u32>)>,
    guest_pages: BTreeMap<u64, Ram>,
    random: u64,
    pub spins: usize,
    /// XMM0, while a thread's vector state is in the registers and its context is out of date.
    pub xmm0: Option<[u8; 16]>,
}

#[derive(Clone, Default)]
pub(super) struct Core(pub Rc<RefCell<State>>);

impl State {
    fn unload(&mut self, context: &mut Context) {
        if let Some(xmm0) = self.xmm0.take() {
            context.vector.0[XMM0].copy_from_slice(&xmm0);
        }
    }

    /// The hypervisor itself runs on the last thread's page tables.
    fn check_root(&self) {
        if let (root @ 1.., generation) = self.root {
            assert_eq!(pool::generation(root), generation, "the root in use was freed");
            // SAFETY: the root is a page of the pool.
            let last = unsafe { (root as *const u8).add(PAGE_SIZE - 1).read_volatile() };
            assert_eq!(last, UPPER_HALF, "the root in use no longer maps the hypervisor");
        }
    }

    fn walk(&self, page: u64) -> Option<u64> {
        [39, 30, 21, 12].into_iter().try_fold(self.root.0, |entry, level| {
            pool::generation(entry & FRAME).expect("a page table outside the pool");
            let slot = (entry & FRAME) + (page >> level) % 512 * 8;
            // SAFETY: the table is a page of the pool, which is never unmapped.
            let entry = unsafe { (slot as *const u64).read_volatile() };
            (page < 1 << 47 && entry & PRESENT_USER == PRESENT_USER).then_some(entry)
        })
    }

    fn translate(&mut self, page: u64, kind: u32) -> Option<u64> {
        let allows = |entry: &u64| match kind {
            FAULT_WRITE => entry & WRITABLE != 0,
            FAULT_FETCH => entry & NO_EXECUTE == 0,
            _ => true,
        };
        let cached = self.tlb.get(&page).map(|(entry, _)| *entry).filter(allows);
        let entry = cached.or_else(|| self.walk(page)).filter(allows)?;
        let (frame, generation) = (entry & FRAME, pool::generation(entry & FRAME));
        if frame >= GUEST_BASE {
            assert!(entry & NO_EXECUTE != 0, "a page of the compute VM is executable");
        } else {
            assert!(generation.is_some() || entry & WRITABLE == 0, "a sealed page is writable");
        }
        self.tlb.insert(page, (entry, generation));
        Some(frame)
    }

    /// Returns the page that faults, if one does.
    fn access(&mut self, address: u64, bytes: &mut [u8], kind: u32) -> Result<(), u64> {
        for piece in pieces(address, bytes.len()) {
            let frame = self.translate(piece.page, kind).ok_or(piece.page)?;
            let (start, part) = (piece.within.start, &mut bytes[piece.before..]);
            let part = &mut part[..piece.within.len()];
            let host = (frame + start as u64) as *mut u8;
            match (self.guest_pages.get(&frame), kind) {
                (Some(ram), FAULT_WRITE) => ram.write(start, part),
                (Some(ram), _) => ram.read(start, part),
                // SAFETY: `translate` has found the frame in use in the pool.
                (None, FAULT_WRITE) => unsafe { host.copy_from(part.as_ptr(), part.len()) },
                // SAFETY: the hypervisor maps only whole pages that it owns.
                (None, _) => unsafe { host.copy_to(part.as_mut_ptr(), part.len()) },
            }
        }
        Ok(())
    }

    fn play(&mut self, action: Action, context: &mut Context) -> Option<Exit> {
        let exception = |vector, error_code, address| Exit::Exception {
            vector,
            error_code,
            address: Virtual(address),
        };
        let it = &mut context.registers;
        let (address, mut bytes, kind) = match action {
            Action::Call(number, args) => {
                (it.rip, it.rcx, it.r11, it.rax) = (CODE + 2, CODE + 2, it.rflags, number.into());
                [it.rdi, it.rsi, it.rdx, it.r10, it.r8, it.r9] = args;
                return Some(Exit::SystemCall);
            }
            Action::Raise(vector) => return Some(exception(vector, 0, 0)),
            Action::Change(change) => {
                change(context);
                return None;
            }
            Action::Load(address, length) => (address, vec![0; length], 0),
            Action::Store(address, ref bytes) => (address, bytes.clone(), FAULT_WRITE),
            Action::Fetch(address) => (address, vec![0], FAULT_FETCH),
        };
        let last_fault = self.script.fault.take();
        if last_fault.is_some() && it.rax != FAULTING {
            return None;
        }
        let Err(page) = self.access(address, &mut bytes, kind) else {
            self.script.accessed = Some(bytes);
            return None;
        };
        let has_asked = std::mem::take(&mut self.script.has_asked);
        assert!(has_asked || last_fault != Some(page), "a page fault was not resolved");
        (self.script.action, self.script.fault, it.rax) = (Some(action), Some(page), FAULTING);
        Some(exception(PAGE_FAULT, kind, page))
    }
}

fn check_vector_state(area: &Page) {
    let (mxcsr, _) = u32::read_from_prefix(&area.0[MXCSR..]).unwrap();
    let ([in_use, rest @ ..], _) = <[u64; 8]>::read_from_prefix(&area.0[XSAVE_HEADER..]).unwrap();
    let is_valid = mxcsr <= 0xffff && in_use & !VECTOR_FEATURES == 0 && rest == [0; 7];
    assert!(is_valid, "XRSTOR would fault in the hypervisor");
}

impl Processor for Core {
    fn run(&self, context: &mut Context, root: &mut Page, is_stale: bool) -> Exit {
        let state = &mut *self.0.borrow_mut();
        state.check_root();
        root.0[PAGE_SIZE / 2..].fill(UPPER_HALF);
        let HostPhysical(root) = HostPhysical::of(root);
        let root = (root, pool::generation(root));
        if is_stale || state.root != root {
            state.root = root;
            state.tlb.clear();
        }
        for (entry, generation) in state.tlb.values() {
            assert_eq!(pool::generation(entry & FRAME), *generation, "a freed page is in the TLB");
        }
        check_vector_state(&context.vector);
        state.unload(context);
        let exit = state.script.action.take().and_then(|it| state.play(it, context));
        state.xmm0 = context.vector.0[XMM0].try_into().ok();
        context.vector.0[XMM0].fill(0xee);
        exit.unwrap_or_else(|| {
            (state.script.registers, state.script.is_idle) = (context.registers, true);
            Exit::Interrupt
        })
    }

    fn unload(&self, context: &mut Context) {
        self.0.borrow().check_root();
        self.0.borrow_mut().unload(context);
    }

    fn leave(&self, root: &Page) {
        let state = &mut *self.0.borrow_mut();
        state.check_root();
        if state.root.0 == HostPhysical::of(root).0 {
            (state.root, state.tlb) = Default::default();
        }
    }

    fn vector_format(&self) -> (u64, usize) {
        (VECTOR_FEATURES, VECTOR_SIZE)
    }

    fn guest_page(&self, GuestPhysical(address): GuestPhysical) -> Option<GuestPage> {
        if address % PAGE_SIZE as u64 != 0 || address / PAGE_SIZE as u64 >= GUEST_PAGES {
            return None;
        }
        let (address, pages) = (GUEST_BASE + address, &mut self.0.borrow_mut().guest_pages);
        let ram = pages.entry(address).or_insert_with(|| Ram::new(PAGE_SIZE));
        Some(GuestPage { address: HostPhysical(address), window: Box::new(ram.clone()) })
    }

    fn twin_tables(&self) -> (u64, u32) {
        (TWIN_ROOT, 4)
    }

    fn spin(&self, is_over: &dyn Fn() -> bool) {
        self.0.borrow_mut().spins += 1;
        is_over();
    }

    fn vdso(&self) -> &'static Page {
        static VDSO: Page = Page([0; PAGE_SIZE]);
        &VDSO
    }

    fn random(&self) -> u64 {
        let count = &mut self.0.borrow_mut().random;
        *count += 1;
        fastrand::Rng::with_seed(*count).u64(..)
    }
}
