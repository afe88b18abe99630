use std::time::Duration;

use futures_lite::future::{or, try_zip};
use futures_timer::Delay;
use tokenkeeper::store::{DEFAULT_KEY, Store};
use tokenkeeper::{Error, ErrorKind};

use super::require;
use crate::Violation;

/// After this long, something that must happen is taken never to.
const PATIENCE: Duration = Duration::from_secs(20);
/// How long something that must not happen is watched for.
const WATCH: Duration = Duration::from_millis(300);
const LIMIT: usize = 1 << 20;
const INCREMENTS: u8 = 20;
/// More than a pool of connections usually has.
const ACCOUNTS: usize = 150;

/// Checks that a store locks, loads and saves as [`Store`] requires, and lists and deletes if it can.
///
/// Each call of `open` must give a new handle on the same, empty storage, as another process
/// would have. It runs on any executor, and leaves a few records behind. It holds a lock for 12 s,
/// to see that a lease is renewed; for a longer lease use [`check_store_holding`]. If the lock is a
/// `LeaseLock`, it also takes that away, to see that the store confirms it.
///
/// # Errors
///
/// The first duty that the store fails.
pub async fn check_store<S: Store>(open: impl Fn() -> S) -> Result<(), Violation> {
    check_store_holding(Duration::from_secs(12), open).await
}

/// [`check_store`], holding a lock for `span`. Make that twice the store's lease, if it has one.
///
/// # Errors
///
/// The first duty that the store fails.
pub async fn check_store_holding<S: Store>(
    span: Duration,
    open: impl Fn() -> S,
) -> Result<(), Violation> {
    let (ours, theirs) = (open(), open());
    check_one_record(&ours, &theirs).await?;
    check_edges(&ours, &theirs).await?;
    check_prefetch(&ours, &theirs).await?;
    check_many_accounts(&ours, &theirs).await?;
    #[cfg(not(target_family = "wasm"))]
    check_lost_lease(&ours, &theirs).await?;

    let _held = done("taking a free lock", ours.lock(DEFAULT_KEY)).await?;
    let second = within(span.max(WATCH), theirs.lock(DEFAULT_KEY)).await;
    require(!matches!(second, Some(Ok(_))), "a lock must last while it is held: renew its lease")
}

async fn check_one_record<S: Store>(ours: &S, theirs: &S) -> Result<(), Violation> {
    let other_key = "0123456789abcdef".repeat(4);
    let (key, other_key) = (DEFAULT_KEY, other_key.as_str());
    let load = async |key| done("a load, with or without the lock", theirs.load(key, LIMIT)).await;
    require(load(key).await?.is_none(), "a key that was never saved must load as None")?;
    require(!ours.describe(key).is_empty(), "describe must say where the record is")?;

    let mut held = done("taking a free lock", ours.lock(key)).await?;
    done("confirming a lock that is held", ours.confirm(&mut held)).await?;
    let second = within(WATCH, theirs.lock(key)).await;
    require(second.is_none(), "a second lock must wait for the first")?;
    let second = within(WATCH, ours.lock(key)).await;
    require(
        second.is_none(),
        "a second lock must wait even when it is taken through the same handle",
    )?;
    let second = within(WATCH, theirs.lock(key)).await;
    require(second.is_none(), "giving up a wait must not free the holder's lock")?;
    drop(done("taking another key's lock", theirs.lock(other_key)).await?);

    let (long, short): (Vec<u8>, _) = ((0..=255).cycle().take(100_000).collect(), b"short");
    done("a first save", ours.save(&mut held, None, &long)).await?;
    require(load(key).await?.as_ref() == Some(&long), "a load must give the very bytes saved")?;
    require(load(other_key).await?.is_none(), "a save must not touch another key")?;
    let cut = done("a load", theirs.load(key, 10)).await?.unwrap_or_default();
    require(cut.len() > 10, "a load must give more than the limit if the record is longer")?;
    for stale in [None, Some(&short[..]), Some(&long[..50])] {
        let saved = within(PATIENCE, ours.save(&mut held, stale, b"wrong")).await;
        require(matches!(saved, Some(Err(_))), "a save must fail if the record is not `previous`")?;
    }
    done("a save over what is stored", ours.save(&mut held, Some(&long), short)).await?;
    require(load(key).await?.as_deref() == Some(short), "a save must replace the whole record")?;

    ours.unlock(held).await;
    let freed = "taking a lock that was unlocked, and that others gave up waiting for";
    drop(done(freed, theirs.lock(key)).await?);
    drop(done("taking a lock that was dropped", ours.lock(key)).await?);

    let contention = try_zip(count_up(ours, other_key), count_up(theirs, other_key));
    done("taking turns to load and save under the lock", contention).await?;
    let total = load(other_key).await?;
    require(total == Some(vec![2 * INCREMENTS]), "a load under the lock must see the last save")
}

async fn check_edges<S: Store>(ours: &S, theirs: &S) -> Result<(), Violation> {
    let key = &"e".repeat(64);
    let load = async |limit| done("a load", theirs.load(key, limit)).await;
    let mut held = done("taking a free lock", ours.lock(key)).await?;
    require(load(LIMIT).await?.is_none(), "a lock must not make a record")?;
    for gone in [&b"gone"[..], b""] {
        let saved = within(PATIENCE, ours.save(&mut held, Some(gone), b"wrong")).await;
        require(matches!(saved, Some(Err(_))), "a save must fail if `previous` has gone")?;
    }
    done("a save of no bytes", ours.save(&mut held, None, b"")).await?;
    require(load(LIMIT).await? == Some(Vec::new()), "an empty record must not load as None")?;
    done("a save over no bytes", ours.save(&mut held, Some(b""), b"abc")).await?;
    done("keeping damaged bytes", ours.keep_damaged(&mut held, Some(b"damaged"))).await?;
    done("deleting damaged bytes", ours.keep_damaged(&mut held, None)).await?;
    done("deleting damaged bytes that are not there", ours.keep_damaged(&mut held, None)).await?;
    for limit in [3, usize::MAX] {
        require(
            load(limit).await?.as_deref() == Some(b"abc"),
            "a record within the limit must load whole",
        )?;
    }

    let records = [b"abc".to_vec(), vec![b'x'; 200_000]];
    let saves = async {
        for turn in 0..10 {
            ours.save(&mut held, Some(&records[turn % 2]), &records[1 - turn % 2]).await?;
        }
        Ok(true)
    };
    let loads = async {
        while theirs.load(key, LIMIT).await?.is_some_and(|it| records.contains(&it)) {
            Delay::new(Duration::from_millis(1)).await;
        }
        Ok(false)
    };
    let is_atomic = done("saving beside a reader", or(saves, loads)).await?;
    require(is_atomic, "a load during a save must give the old record or the new one")?;

    match within(PATIENCE, ours.delete(&mut held, b"other")).await {
        Some(Err(error)) if error.kind() == ErrorKind::Usage => return Ok(()),
        deleted => require(
            matches!(deleted, Some(Err(_))),
            "a delete must fail if the record is not `previous`",
        )?,
    }
    done("a delete", ours.delete(&mut held, b"abc")).await?;
    require(load(LIMIT).await?.is_none(), "a deleted record must load as None")
}

async fn check_prefetch<S: Store>(ours: &S, theirs: &S) -> Result<(), Violation> {
    let (key, mut stored) = (&"f".repeat(64), None::<Vec<u8>>);
    let is_right = |held: &mut S::Lock, stored: &Option<Vec<u8>>| {
        let prefetched = ours.prefetched(held);
        let duty = "a prefetched record must be the whole one that is stored";
        require(prefetched.is_none() || prefetched == *stored, duty)
    };
    for size in [1, 1000, 65_536, 65_537, 200_000, 2] {
        let mut held = done("taking a free lock", ours.lock(key)).await?;
        is_right(&mut held, &stored)?;
        let (first, second) = (vec![b'a'; size], vec![b'b'; size]);
        done("a save", ours.save(&mut held, stored.as_deref(), &first)).await?;
        done("confirming a lock that is held", ours.confirm(&mut held)).await?;
        is_right(&mut held, &Some(first.clone()))?;
        ours.unlock(held).await;

        let mut held = done("taking a free lock", theirs.lock(key)).await?;
        done("a save", theirs.save(&mut held, Some(&first), &second)).await?;
        theirs.unlock(held).await;
        stored = Some(second);
    }
    Ok(())
}

async fn check_many_accounts<S: Store>(ours: &S, theirs: &S) -> Result<(), Violation> {
    // They differ only at the end, to catch a key that is cut short.
    let keys = Vec::from_iter((0..ACCOUNTS).map(|index| format!("{index:064x}")));
    let mut locks = Vec::new();
    for key in &keys {
        let mut held = done("holding many accounts' locks at once", ours.lock(key)).await?;
        done("a first save, with many locks held", ours.save(&mut held, None, key.as_bytes()))
            .await?;
        locks.push(held);
    }

    let (mut listed, mut cursor) = (Vec::new(), None);
    let list = async {
        loop {
            let (page, next) = theirs.list(cursor.as_deref(), 40).await?;
            listed.extend(page);
            if next.is_none() {
                return Ok::<_, Error>(());
            }
            cursor = next;
            futures_lite::future::yield_now().await;
        }
    };
    let listing = within(PATIENCE, list).await;
    if !matches!(&listing, Some(Err(error)) if error.kind() == ErrorKind::Usage) {
        require(matches!(listing, Some(Ok(()))), "a listing must come to a last page")?;
        require(
            keys.iter().all(|key| listed.contains(key)),
            "a listing must have every account's key",
        )?;
    }
    for held in locks {
        ours.unlock(held).await;
    }
    Ok(())
}

#[cfg(not(target_family = "wasm"))]
async fn check_lost_lease<S: Store>(ours: &S, theirs: &S) -> Result<(), Violation> {
    let key = &"d".repeat(64);
    let (held, is_lease) =
        tokenkeeper::store::LeaseLock::lose_after(done("taking a free lock", ours.lock(key))).await;
    let mut lost = held?;
    if is_lease {
        let successor = done("taking a lease that was lost", theirs.lock(key)).await?;
        let confirmed = within(WATCH, ours.confirm(&mut lost)).await;
        let duty = "confirm must not succeed while another has the lease: call LeaseLock::confirm";
        require(!matches!(confirmed, Some(Ok(()))), duty)?;
        theirs.unlock(successor).await;
        done("confirming a lease that has come free", ours.confirm(&mut lost)).await?;
    }
    ours.unlock(lost).await;
    Ok(())
}

async fn count_up<S: Store>(store: &S, key: &str) -> Result<(), Error> {
    for _ in 0..INCREMENTS {
        let mut held = store.lock(key).await?;
        let prefetched = store.prefetched(&mut held);
        let previous = store.load(key, LIMIT).await?;
        if prefetched.is_some() && prefetched != previous {
            return Err(Error::new(
                ErrorKind::Store,
                "the prefetched record is not the one loaded",
            ));
        }
        let count =
            previous.as_ref().and_then(|bytes| bytes.first()).map_or(1, |it| it.wrapping_add(1));
        store.save(&mut held, previous.as_deref(), &[count]).await?;
        store.unlock(held).await;
    }
    Ok(())
}

async fn done<T>(what: &str, work: impl Future<Output = Result<T, Error>>) -> Result<T, Violation> {
    match within(PATIENCE, work).await {
        Some(result) => result.map_err(|error| Violation::new(format!("{what} failed: {error}"))),
        None => Err(Violation::new(format!("{what} did not end within {PATIENCE:?}"))),
    }
}

async fn within<T>(span: Duration, work: impl Future<Output = T>) -> Option<T> {
    let timeout = async {
        Delay::new(span).await;
        None
    };
    or(async { Some(work.await) }, timeout).await
}
