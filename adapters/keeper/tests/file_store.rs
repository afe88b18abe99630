//! What the file store needs of the operating system. `tests/run platforms` runs it under Wine too.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::{env, fs, thread, time::Duration};

use futures_lite::future::block_on;
use tokenkeeper::store::{DEFAULT_KEY, Store};
use tokenkeeper::{FileStore, Issued, Keeper};

const ROUNDS: u32 = 20;

/// Each refresh adds one, so two that overlap lose a count.
fn counter(path: impl AsRef<Path>) -> Keeper<u32> {
    let add =
        |refresh: tokenkeeper::Refresh<u32>| Ok(Issued::new(refresh.previous().unwrap_or(&0) + 1));
    Keeper::builder_blocking(add).store(FileStore::new(path)).build()
}

/// Runs `test` again in another process, where [`childs_path`] gives `path`.
fn spawn(test: &str, path: &Path) -> Child {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", test, "--nocapture"]).env("RECORD", path);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap()
}

fn childs_path() -> Option<String> {
    env::var("RECORD").ok()
}

#[test]
fn it_conforms() {
    let folder = tempfile::tempdir().unwrap();
    let open = || FileStore::new(folder.path().join("a folder/é/tokens.json"));
    block_on(tokenkeeper_test::check_store_holding(Duration::ZERO, open)).unwrap();
}

#[test]
fn processes_take_turns_and_a_reader_never_sees_half_a_record() {
    if let Some(path) = childs_path() {
        let store = FileStore::new(path);
        return (0..ROUNDS).for_each(|_| block_on(append(&store)));
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("tokens.json");
    let name = "processes_take_turns_and_a_reader_never_sees_half_a_record";
    let children = [(); 4].map(|()| spawn(name, &path));
    let waiting =
        thread::spawn(|| children.map(|it| it.wait_with_output().unwrap().status.success()));
    let (store, mut longest) = (FileStore::new(&path), 0);
    while !waiting.is_finished() {
        let length =
            block_on(store.load(DEFAULT_KEY, usize::MAX)).unwrap().map_or(0, |it| it.len());
        assert!(length % 4096 == 0 && length >= longest);
        longest = length;
    }
    assert_eq!(waiting.join().unwrap(), [true; 4]);
    assert_eq!(fs::read(&path).unwrap().len(), 4 * ROUNDS as usize * 4096);
}

async fn append(store: &FileStore) {
    let mut lock = store.lock(DEFAULT_KEY).await.unwrap();
    let old = store.load(DEFAULT_KEY, usize::MAX).await.unwrap();
    let new = [old.as_deref().unwrap_or_default(), &[b'x'; 4096]].concat();
    store.save(&mut lock, old.as_deref(), &new).await.unwrap();
}

#[test]
fn the_lock_of_a_killed_process_comes_free() {
    if let Some(path) = childs_path() {
        let _lock = block_on(FileStore::new(path).lock(DEFAULT_KEY)).unwrap();
        println!("locked");
        return drop(std::io::stdin().read(&mut [0]));
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("tokens.json");
    let mut child = spawn("the_lock_of_a_killed_process_comes_free", &path);
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with("locked")));
    assert!(fs::File::open(path.with_extension("json.lock")).unwrap().try_lock().is_err());
    child.kill().and_then(|()| child.wait()).unwrap();
    assert_eq!(*counter(&path).token_blocking().unwrap(), 1);
}

#[test]
fn a_restart_goes_on_from_the_record_and_damage_is_kept_beside_it() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("tokens.json");
    let first = counter(&path);
    assert_eq!([*first.token_blocking().unwrap(), *first.refresh_blocking().unwrap()], [1, 2]);
    assert_eq!(*counter(&path).token_blocking().unwrap(), 2);

    fs::write(&path, "{ half").unwrap();
    let keeper = counter(&path);
    assert_eq!(*keeper.token_blocking().unwrap(), 1);
    keeper.sign_in_blocking(Issued::new(7)).unwrap();
    assert_eq!(fs::read(path.with_extension("json.damaged")).unwrap(), b"{ half");
    assert_eq!(*counter(&path).token_blocking().unwrap(), 7);
}

#[test]
fn accounts_are_listed_and_purged() {
    let folder = tempfile::tempdir().unwrap();
    let accounts = counter(folder.path().join("tokens.json")).accounts(10);
    for key in ["CON", "a/b:c"] {
        accounts.get(key).sign_in_blocking(Issued::new(1)).unwrap();
    }
    accounts.purge_blocking("CON").unwrap();
    let page = accounts.list_blocking(None, 10).unwrap();
    assert_eq!(Vec::from_iter(page.accounts.iter().map(|it| it.key())), [Some("a/b:c")]);
}

#[test]
#[cfg(unix)]
fn a_lock_whose_file_was_deleted_is_taken_anew_when_it_is_confirmed() {
    let folder = tempfile::tempdir().unwrap();
    let store = FileStore::new(folder.path().join("tokens.json"));
    let (mut lock, file) =
        (block_on(store.lock(DEFAULT_KEY)).unwrap(), folder.path().join("tokens.json.lock"));
    fs::remove_file(&file).unwrap();
    block_on(store.confirm(&mut lock)).unwrap();
    assert!(fs::File::open(file).unwrap().try_lock().is_err());
}
