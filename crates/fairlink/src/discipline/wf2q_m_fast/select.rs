//! Choosing between two words without a branch.
//!
//! Each comparison of tags goes either way at random, so a branch on it is mispredicted half the time. The compiler turns
//! chains of `select_unpredictable` into branches all the same, so the two common processors get the instruction by name.

#![allow(unsafe_code)]

#[cfg(target_arch = "aarch64")]
pub(super) use self::aarch64::{if_at_most, least};
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
pub(super) use self::portable::{if_at_most, least};
#[cfg(target_arch = "x86_64")]
pub(super) use self::x86_64::{if_at_most, least};

/// Stores `key` as node `at` of a winner tree, and returns the index of its parent and the key that wins there. The tree's
/// keys have the bits of `flip` inverted.
///
/// # Safety
/// `nodes` must have room for `at | 1`.
#[inline(always)]
pub(super) unsafe fn play_match(nodes: &mut [u64], at: usize, key: u64, flip: u64) -> (usize, u64) {
    #[cfg(target_arch = "x86_64")]
    if flip == 0 {
        // SAFETY: the caller has promised the same.
        return unsafe { x86_64::play_match(nodes, at, key) };
    }
    // SAFETY: the caller has promised that both indices are in range.
    unsafe {
        *nodes.get_unchecked_mut(at) = key ^ flip;
        (at / 2, least(key, *nodes.get_unchecked(at ^ 1) ^ flip))
    }
}

#[cfg(any(test, not(any(target_arch = "x86_64", target_arch = "aarch64"))))]
mod portable {
    /// `if a <= b { yes } else { no }`.
    #[inline(always)]
    pub fn if_at_most(a: u64, b: u64, yes: u64, no: u64) -> u64 {
        core::hint::select_unpredictable(a <= b, yes, no)
    }

    #[inline(always)]
    pub fn least(a: u64, b: u64) -> u64 {
        if_at_most(a, b, a, b)
    }
}

#[cfg(target_arch = "x86_64")]
mod x86_64 {
    use core::arch::asm;

    #[inline(always)]
    pub fn if_at_most(a: u64, b: u64, mut yes: u64, no: u64) -> u64 {
        // SAFETY: every x86-64 processor has both instructions, and they touch only their registers and the flags.
        unsafe {
            asm!(
                "cmp {b}, {a}",
                "cmovb {yes}, {no}",
                a = in(reg) a, b = in(reg) b, yes = inout(reg) yes, no = in(reg) no,
                options(pure, nomem, nostack),
            );
        }
        yes
    }

    /// Given one value for two operands of [`if_at_most`], the compiler would copy it.
    #[inline(always)]
    pub fn least(mut a: u64, b: u64) -> u64 {
        // SAFETY: every x86-64 processor has both instructions, and they touch only their registers and the flags.
        unsafe {
            asm!("cmp {b}, {a}", "cmovb {a}, {b}", a = inout(reg) a, b = in(reg) b, options(pure, nomem, nostack));
        }
        a
    }

    /// [`play_match`](super::play_match) with nothing flipped, in five instructions where the compiler takes seven.
    #[inline(always)]
    pub unsafe fn play_match(nodes: &mut [u64], mut at: usize, mut key: u64) -> (usize, u64) {
        // SAFETY: it touches nodes `at` and `at ^ 1`, which the caller has promised are in range.
        unsafe {
            asm!(
                "mov [{nodes} + 8*{at}], {key}",
                "xor {at}, 1",
                "cmp [{nodes} + 8*{at}], {key}",
                "cmovb {key}, [{nodes} + 8*{at}]",
                "shr {at}, 1",
                nodes = in(reg) nodes.as_mut_ptr(), at = inout(reg) at, key = inout(reg) key,
                options(nostack),
            );
        }
        (at, key)
    }
}

#[cfg(target_arch = "aarch64")]
mod aarch64 {
    use core::arch::asm;

    #[inline(always)]
    pub fn if_at_most(a: u64, b: u64, yes: u64, no: u64) -> u64 {
        let result;
        // SAFETY: every AArch64 processor has both instructions, and they touch only their registers and the flags.
        unsafe {
            asm!(
                "cmp {a}, {b}",
                "csel {result}, {yes}, {no}, ls",
                a = in(reg) a, b = in(reg) b, yes = in(reg) yes, no = in(reg) no, result = lateout(reg) result,
                options(pure, nomem, nostack),
            );
        }
        result
    }

    #[inline(always)]
    pub fn least(a: u64, b: u64) -> u64 {
        if_at_most(a, b, a, b)
    }
}

#[cfg(test)]
mod tests {
    use super::{if_at_most, least, play_match, portable};

    #[test]
    fn the_instructions_agree_with_the_portable_code() {
        let around = |bit: u32| [(1_u64 << bit) - 1, 1 << bit, (1 << bit) + 1];
        let words = || (0..64).flat_map(around).chain([u64::MAX - 1, u64::MAX]);
        for a in words() {
            for b in words() {
                assert_eq!(
                    if_at_most(a, b, 5, u64::MAX),
                    portable::if_at_most(a, b, 5, u64::MAX),
                    "{a} and {b}"
                );
                assert_eq!(least(a, b), portable::least(a, b), "{a} and {b}");
                for (at, flip) in [(2, 0), (3, 0), (2, 1 << 61), (3, 1 << 61)] {
                    let mut nodes = [7, 7, b ^ flip, b ^ flip];
                    // SAFETY: there are four nodes.
                    let parent = unsafe { play_match(&mut nodes, at, a, flip) };
                    assert_eq!(parent, (1, portable::least(a, b)), "{a} and {b}");
                    assert_eq!([nodes[0], nodes[1], nodes[at], nodes[at ^ 1]], [7, 7, a ^ flip, b ^ flip]);
                }
            }
        }
    }
}
