//! Redis Cluster's hash slots.

use std::ops::RangeInclusive;

use redis::{FromRedisValue, RedisResult, Value};

use crate::node::Node;

const SLOTS: u16 = 16_384;

/// Each range of slots, and its master's host and port.
pub(crate) type SlotMap = Vec<(RangeInclusive<u16>, (String, u16))>;

/// CRC-16/XMODEM of the key, or of the part in braces if it has one.
pub(crate) fn slot(key: &str) -> u16 {
    let tag = key.split_once('{').and_then(|(_, rest)| rest.split_once('}')).map(|(tag, _)| tag);
    let shift = |crc: u16, _| (crc << 1) ^ if crc & 0x8000 == 0 { 0 } else { 0x1021 };
    let bytes = tag.filter(|tag| !tag.is_empty()).unwrap_or(key).bytes();
    bytes.fold(0, |crc, byte| (0..8).fold(crc ^ u16::from(byte) << 8, shift)) % SLOTS
}

pub(crate) fn read_map(node: &mut Node) -> RedisResult<SlotMap> {
    let ranges: Vec<Vec<Value>> = node.query(redis::cmd("CLUSTER").arg("SLOTS"))?;
    let own_host = node.address().map_or("", |(host, _)| host);
    let read = |range: &Vec<Value>| {
        let [first, last, Value::Array(master), ..] = &range[..] else { return None };
        let [host, port, ..] = &master[..] else { return None };
        let number = |value| u16::from_redis_value_ref(value).ok();
        // A node that does not know its own address leaves it out.
        let host = String::from_redis_value_ref(host).ok().filter(|host| !host.is_empty());
        Some((number(first)?..=number(last)?, (host.unwrap_or(own_host.into()), number(port)?)))
    };
    Ok(ranges.iter().filter_map(read).collect())
}
