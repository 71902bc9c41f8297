//! Computes parity and missing blocks with Reed-Solomon recipes. Recipes are slow to make, so they are cached.

use crate::block::Block;
use crate::pages::Page;
use crate::types::ones;
use lru::LruCache;
use parity::Recipe;
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;
use smallvec::SmallVec;
use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock};

/// The blocks of one parity group, or some of them.
pub(crate) type Blocks = SmallVec<[Block; 4]>;

type Recipes = LruCache<(usize, u32, u32), Option<Arc<Recipe>>, FxBuildHasher>;

static RECIPES: LazyLock<Mutex<Recipes>> = LazyLock::new(|| {
    Mutex::new(LruCache::with_hasher(NonZeroUsize::MIN.saturating_add(255), FxBuildHasher))
});

/// The set of the first `count` columns.
pub(crate) fn first_columns(count: usize) -> u32 {
    ((1_u64 << count) - 1) as u32
}

/// Computes the `wanted` columns of a parity group of `width` columns from exactly K `known` columns. Both are bit
/// sets. `blocks` and the result are in column order.
pub(crate) fn solve(width: usize, known: u32, blocks: &[&Block], wanted: u32) -> Option<Blocks> {
    let count = wanted.count_ones() as usize;
    if count == 0 || blocks.len() == 1 {
        return Some((0..count).map(|_| blocks[0].clone()).collect());
    }
    let make = || {
        let [known, wanted] = [known, wanted].map(|set| ones(set).collect::<Vec<_>>());
        let parity = width.checked_sub(known.len())?;
        Recipe::new(known.len(), parity, &known, &wanted).ok().map(Arc::new)
    };
    let recipe = RECIPES.lock().get_or_insert((width, known, wanted), make).clone()?;
    let inputs: SmallVec<[&[u8]; 16]> = blocks.iter().map(|block| &block[..]).collect();
    let mut pages: SmallVec<[Page; 4]> = (0..count).map(|_| Page::new()).collect();
    recipe
        .run(&inputs, &mut pages.iter_mut().map(|page| &mut **page).collect::<SmallVec<[_; 4]>>());
    Some(pages.into_iter().map(Block::from).collect())
}

/// Computes the parity blocks for `data`, in a parity group of `width` columns.
pub(crate) fn encode(width: usize, data: &[&Block]) -> Blocks {
    let known = first_columns(data.len());
    solve(width, known, data, first_columns(width) & !known).expect("data determines parity")
}
