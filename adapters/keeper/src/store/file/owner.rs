//! Creates private files and folders that the store's owner can use, whoever runs the program.
//!
//! A service's tool is run once with `sudo`, and the service must still start afterwards. Only
//! what we have just created changes hands, and only through its descriptor: a path could be
//! swapped for a link meanwhile.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io;
use std::path::Path;

/// A user and a group, where the system has them.
#[derive(Clone, Copy)]
pub(super) struct Owner(Option<(u32, u32)>);

impl Owner {
    /// The owner of `record`; else of its folder, the `main` record, or the nearest folder above.
    pub(super) fn of(record: &Path, main: &Path) -> Self {
        let mut paths = record.ancestors().take(2).chain([main]).chain(record.ancestors().skip(2));
        Self(paths.find_map(|path| fs::metadata(path).ok()).and_then(ids))
    }

    /// Fails if there is anything at `path`.
    pub(super) fn create_file(self, path: &Path) -> io::Result<File> {
        private().create_new(true).open(path).inspect(|file| self.take_over(file))
    }

    pub(super) fn create_folders(self, path: &Path) -> io::Result<()> {
        let missing: Vec<&Path> = path.ancestors().take_while(|it| !it.is_dir()).collect();
        for folder in missing.into_iter().rev() {
            #[cfg_attr(not(unix), expect(unused_mut))]
            let mut builder = DirBuilder::new();
            #[cfg(unix)]
            std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
            match builder.create(folder) {
                Ok(()) => {
                    if let Some(opened) = open_folder(folder) {
                        self.take_over(&opened);
                    }
                }
                Err(_) if folder.is_dir() => {}
                Err(cause) => return Err(cause),
            }
        }
        Ok(())
    }

    pub(super) fn owns(self, file: &File) -> bool {
        let user = |ids: Option<(u32, u32)>| ids.map(|(user, _)| user);
        user(file.metadata().ok().and_then(ids)) == user(self.0)
    }

    /// Only root may give a file away. Anyone else keeps it, as in a shared folder such as `/tmp`.
    fn take_over(self, file: &File) {
        if let Some((user, group)) = self.0.filter(|_| !self.owns(file)) {
            #[cfg(unix)]
            let _ = std::os::unix::fs::fchown(file, Some(user), Some(group));
            #[cfg(not(unix))]
            let _ = (user, group);
        }
    }
}

/// Options for writing, with which a new file is its owner's alone.
pub(super) fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}

#[cfg(unix)]
fn ids(found: fs::Metadata) -> Option<(u32, u32)> {
    use std::os::unix::fs::MetadataExt;
    Some((found.uid(), found.gid()))
}

#[cfg(unix)]
fn open_folder(path: &Path) -> Option<File> {
    use rustix::fs::{Mode, OFlags, open};
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    open(path, flags, Mode::empty()).ok().map(File::from)
}

#[cfg(not(unix))]
fn ids(_: fs::Metadata) -> Option<(u32, u32)> {
    None
}

#[cfg(not(unix))]
fn open_folder(_: &Path) -> Option<File> {
    None
}
