//! A server survives the panic of one client's thread or task, so a target has to look for it.

use std::panic;
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub(crate) fn assert_none_during<T>(work: impl FnOnce() -> T) -> T {
    static HOOK: Once = Once::new();
    static HAS_PANICKED: AtomicBool = AtomicBool::new(false);
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            HAS_PANICKED.store(true, SeqCst);
            report(panic);
        }));
    });
    let outcome = work();
    assert!(!HAS_PANICKED.load(SeqCst), "another thread has panicked");
    outcome
}
