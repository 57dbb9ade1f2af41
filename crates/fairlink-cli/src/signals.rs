//! Puts off an interruption until a short step is done, so that it leaves no file half made.

#[cfg(unix)]
use nix::sys::signal::{SigSet, SigmaskHow, Signal};

/// Runs `step` with the signals that ask a process to end blocked. One that comes meanwhile takes effect afterwards.
///
/// No handler is installed, so the process still ends by that signal, and one that it ignores, as under
/// `nohup`, stays ignored. Signals are blocked for the calling thread alone, so there must be no other.
/// `step` must not wait for a pipe or a terminal, since Ctrl-C could not end the wait.
#[cfg(unix)]
pub fn deferred<T>(step: impl FnOnce() -> T) -> T {
    const VALID: &str = "setting the signal mask fails only for an unknown operation";
    let signals = SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM]);
    let old_mask = signals.thread_swap_mask(SigmaskHow::SIG_BLOCK).expect(VALID);
    let result = step();
    old_mask.thread_set_mask().expect(VALID);
    result
}

/// Runs `step`. This system has no signal mask.
#[cfg(not(unix))]
pub fn deferred<T>(step: impl FnOnce() -> T) -> T {
    step()
}
