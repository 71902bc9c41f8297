//! Feeds arbitrary bytes to each parser, for the fuzz targets and a quick seeded test.
//!
//! Each input is also tried with a valid checksum added, or the code behind the checksum test would never run. Whatever
//! parses must come out the same when it is encoded and parsed again.

use super::annex::{decode_versions, encode_versions};
use super::catalog::{Catalog, Ended, IdRun};
use super::entry::{self, Spread};
use super::header::Header;
use super::lease::LeaseRecord;
use super::record::{Record, Stamp};
use super::send_stream::Chain;
use super::superblock::{Superblock, SuperblockCopy};
use super::wire::Writer;
use super::{listing_page, node};
use crate::block::{BLOCK_BYTES, Block};
use crate::types::Slot;

fn both(magic: &[u8; 4], prefix: &[u8], bytes: &[u8]) -> [Vec<u8>; 2] {
    [bytes.to_vec(), Writer([prefix, bytes].concat()).enveloped(magic)]
}

/// Parses a superblock, and a lease.
pub fn superblock(bytes: &[u8]) {
    if let Some(lease) = LeaseRecord::decode(bytes) {
        assert_eq!(LeaseRecord::decode(&lease.encode()), Some(lease));
    }
    for copy in both(b"vafS", &[], bytes).iter().filter_map(|bytes| Superblock::decode(bytes)) {
        if let SuperblockCopy::Known { slot, superblock } = &copy {
            assert_eq!(Superblock::decode(&superblock.encode(*slot)).as_ref(), Some(&copy));
        }
    }
}

/// Parses a record.
pub fn record(bytes: &[u8]) {
    let stamp = Stamp { array: 0, slot: Slot(0) };
    let sum = crc_fast::crc32_iscsi(&[&[0; 17], bytes].concat()).to_le_bytes();
    for bytes in [bytes, &[bytes, &sum].concat()] {
        if let Some((record, link)) = Record::decode(bytes, stamp) {
            assert_eq!(stamp.owner(bytes), Some(record.attr.object_id()));
            assert_eq!(Record::decode(&record.encode(&link, stamp), stamp), Some((record, link)));
        }
    }
}

/// Parses a header, with its xattrs.
pub fn header(bytes: &[u8]) {
    for header in both(b"vafH", &[0; 16], bytes).iter().filter_map(|it| Header::decode(it, 0)) {
        let summer = crate::block::Summer { array: 0, is_keyed: true };
        assert_eq!(Header::decode(&header.encode(summer), 0), Some(header));
    }
}

/// Parses an index node, a segment node, a leaf and a page of a listing.
pub fn block(bytes: &[u8]) {
    let block = Block::padded(&bytes[..bytes.len().min(BLOCK_BYTES)]);
    if let Some(children) = node::decode_index(&block) {
        assert_eq!(node::decode_index(&node::encode_index(&children)), Some(children));
    }
    if let Some(segment) = node::SegmentNode::decode(&block) {
        assert_eq!(node::SegmentNode::decode(&segment.encode()), Some(segment));
    }
    assert_eq!(*node::encode_leaf(&node::decode_leaf(&block).collect::<Vec<_>>()), *block);
    for (_, entry) in listing_page::entries(&block) {
        assert_eq!(listing_page::entries(&entry.encode()).next().map(|found| found.1), Some(entry));
    }
}

/// Parses a frame of the log, and an entry.
pub fn log(bytes: &[u8]) {
    for frame in both(b"vafF", &[], bytes).iter().filter_map(|bytes| Spread::decode(bytes)) {
        assert_eq!(Spread::decode(&frame.0.encode(frame.1, frame.2)), Some(frame));
    }
    for bytes in both(b"vafE", &[], bytes) {
        let mut blocks: Vec<_> = bytes.chunks(BLOCK_BYTES).map(Block::padded).collect();
        blocks.extend(std::iter::repeat_n(Block::zeros().clone(), 4));
        if let Some(changes) = entry::decode(&blocks) {
            let again = entry::encode(&changes);
            let twice =
                entry::decode(&again).map(|changes| entry::ShareSum::of(&entry::encode(&changes)));
            assert_eq!(twice, Some(entry::ShareSum::of(&again)));
        }
    }
}

/// Parses a version table, a catalog, a dead list and a map of ids.
pub fn history(bytes: &[u8]) {
    if let Some(versions) = decode_versions(bytes) {
        assert_eq!(decode_versions(&encode_versions(&versions)), Some(versions));
    }
    if let Some(catalog) = Catalog::decode(bytes) {
        assert_eq!(Catalog::decode(&catalog.encode()), Some(catalog));
    }
    if let Some(entries) = Ended::decode_all(bytes) {
        assert_eq!(Ended::decode_all(&Ended::encode_all(&entries)), Some(entries));
    }
    if let Some(runs) = IdRun::decode_all(bytes) {
        assert_eq!(IdRun::decode_all(&IdRun::encode_all(&runs)), Some(runs));
    }
}

/// Builds a send stream with valid checksums. `bytes` holds the items' contents, each preceded by its length.
fn stream_of(bytes: &[u8]) -> Vec<u8> {
    let (mut stream, mut from) = (vec![0; 8], super::wire::Reader(bytes));
    while let Some(item) = from.bytes() {
        stream.extend(Writer([&stream[stream.len() - 8..], item].concat()).enveloped(b"vafT"));
    }
    stream.split_off(8)
}

/// Parses a send stream.
pub fn stream(bytes: &[u8]) {
    for bytes in [bytes, &stream_of(bytes)] {
        let (mut source, mut chains) = (bytes, <[Chain; 3]>::default());
        while let Ok(item) = chains[0].read(&mut source) {
            let again = chains[1].encode(&item);
            assert_eq!(chains[2].read(&mut &again[..]).ok(), Some(item));
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        /// The input is mostly small numbers, so that many inputs get far into a structure before they are rejected.
        #[test]
        fn what_parses_survives_a_round_trip(
            bytes in prop::collection::vec(prop_oneof![8 => 0..3_u8, 1 => any::<u8>()], 0..200)
        ) {
            use super::*;
            for parse in [superblock, record, header, block, log, history, stream] {
                parse(&bytes);
            }
        }
    }
}
