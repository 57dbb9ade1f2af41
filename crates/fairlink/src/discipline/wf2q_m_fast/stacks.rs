//! Stacks of classes, in small blocks from one pool.
//!
//! So memory follows the classes that are in them, whichever stacks those are, and the next few classes of a stack can be
//! read without following a link for each. A class's *position* is its block's index times [`BLOCK`], plus its place there.

use alloc::vec::Vec;

use crate::collections::prefetch::prefetch;
use crate::collections::table::NONE;

/// The classes in a block.
pub(super) const BLOCK: u32 = 8;

pub(super) type Classes = [u32; BLOCK as usize];

/// One stack. All its blocks but the top one are full.
#[derive(Clone, Copy)]
pub(super) struct Stack {
    top: u32,
    len: u32,
}

impl Stack {
    pub const EMPTY: Self = Self { top: NONE, len: 0 };

    #[inline(always)]
    pub fn len(self) -> u32 {
        self.len
    }
}

struct Block {
    classes: Classes,
    /// The block below it, or the next unused one.
    below: u32,
    /// Whatever names its stack to the owner.
    label: u32,
}

pub(super) struct Stacks {
    blocks: Vec<Block>,
    /// The first of the list of unused blocks.
    unused: u32,
}

impl Stacks {
    pub fn new() -> Self {
        Self { blocks: Vec::new(), unused: NONE }
    }

    /// Puts a class on the stack that has this label, and returns its position.
    #[inline(always)]
    pub fn push(&mut self, stack: &mut Stack, class: u32, label: u32) -> u32 {
        let place = stack.len % BLOCK;
        if place == 0 {
            if self.unused == NONE {
                self.add_block();
            }
            let top = self.unused;
            let block = &mut self.blocks[top as usize];
            self.unused = core::mem::replace(&mut block.below, stack.top);
            block.label = label;
            stack.top = top;
        }
        self.blocks[stack.top as usize].classes[place as usize] = class;
        stack.len += 1;
        stack.top * BLOCK + place
    }

    /// Takes the top class of a stack that is not empty.
    #[inline(always)]
    pub fn pop(&mut self, stack: &mut Stack) -> u32 {
        let top = stack.top;
        let block = &mut self.blocks[top as usize];
        stack.len -= 1;
        let place = stack.len % BLOCK;
        if place == 0 {
            stack.top = core::mem::replace(&mut block.below, self.unused);
            self.unused = top;
        }
        block.classes[place as usize]
    }

    /// The label of the stack that a position is in.
    pub fn label(&self, position: u32) -> u32 {
        self.blocks[(position / BLOCK) as usize].label
    }

    #[cfg(any(test, fuzzing))]
    pub fn class_at(&self, position: u32) -> u32 {
        self.blocks[(position / BLOCK) as usize].classes[(position % BLOCK) as usize]
    }

    /// Puts a class in the position of another.
    pub fn replace(&mut self, position: u32, class: u32) {
        self.blocks[(position / BLOCK) as usize].classes[(position % BLOCK) as usize] = class;
    }

    /// All the classes of a stack.
    pub fn classes(&self, stack: Stack) -> impl Iterator<Item = u32> {
        let unused_places = stack.len.wrapping_neg() % BLOCK;
        self.blocks_from(stack.top)
            .flat_map(|block| block.classes.into_iter().rev())
            .skip(unused_places as usize)
    }

    /// The first two blocks below a stack's top one, where it has them. It fetches the third into the cache.
    #[inline(always)]
    pub fn blocks_below_top(&self, stack: Stack) -> [Option<&Classes>; 2] {
        let mut below = self.blocks_from(stack.top).skip(1);
        let [first, second] = [below.next(), below.next()];
        prefetch(&self.blocks, second.map_or(NONE, |block| block.below) as usize);
        [first, second].map(|block| Some(&block?.classes))
    }

    #[inline(always)]
    fn blocks_from(&self, top: u32) -> impl Iterator<Item = &Block> {
        core::iter::successors(self.blocks.get(top as usize), |block| self.blocks.get(block.below as usize))
    }

    #[cold]
    fn add_block(&mut self) {
        self.unused = self.blocks.len() as u32;
        self.blocks.push(Block { classes: [NONE; BLOCK as usize], below: NONE, label: 0 });
    }
}
