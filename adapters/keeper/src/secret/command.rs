//! What a command prints.

use std::io::Read;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tokenkeeper_core::wire::decode_text;

use super::{MAX_BYTES, blocking};
use crate::sync::Mutex;
use crate::{Error, ErrorKind, Secret};

/// The standard library has no wait with a deadline.
const POLL: Duration = Duration::from_millis(2);
/// A daemon that the command has started may keep its pipes open for good.
const DRAIN: Duration = Duration::from_millis(500);

/// What `command` prints, up to 1 MiB. There is no shell, and its stdin is empty.
///
/// It is killed after `deadline`, which should be below
/// [`Policy::exchange_timeout`](crate::Policy). If it fails, the error has the end of its stderr,
/// without any word that looks like a token. Its arguments are never shown. A failure is
/// [`Misconfigured`](ErrorKind::Misconfigured) until the command has brought a token, and then
/// [`Transient`](ErrorKind::Transient).
///
/// ```
/// use std::{process::Command, time::Duration};
/// use tokenkeeper::{Provider, secret};
///
/// // On Windows it is a script, and Rust adds only `.exe` by itself.
/// let mut az = Command::new(if cfg!(windows) { "az.cmd" } else { "az" });
/// az.args(["account", "get-access-token", "--output", "json"]);
/// let provider = Provider::token_source(secret::command(az, Duration::from_secs(20)));
/// ```
pub fn command(mut command: Command, deadline: Duration) -> Secret {
    let label = format!("the command {}", command.get_program().to_string_lossy());
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let command = Mutex::new(command);
    blocking(label, move || {
        let child = command.lock().spawn();
        Running(child.map_err(|cause| fault(format!("cannot start it: {cause}")))?).finish(deadline)
    })
    .may_be_offline()
    .into()
}

/// Killed when it is dropped.
struct Running(Child);

/// One of its pipes, which a thread of its own reads.
struct Output {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: JoinHandle<()>,
}

impl Running {
    fn finish(mut self, deadline: Duration) -> Result<Vec<u8>, Error> {
        let began = Instant::now();
        let stdout = Output::read(self.0.stdout.take())?;
        let stderr = Output::read(self.0.stderr.take())?;
        let mut ended: Option<(ExitStatus, Instant)> = None;
        let status = loop {
            let is_drained = stdout.reader.is_finished() && stderr.reader.is_finished();
            match ended {
                _ if stdout.with(|bytes| bytes.len()) > MAX_BYTES => {
                    return Err(fault("it printed over 1 MiB".into()));
                }
                Some((status, at)) if is_drained || at.elapsed() > DRAIN => break status,
                Some(_) => {}
                None if began.elapsed() > deadline => {
                    let message = format!("it was killed after {deadline:?}");
                    return Err(Error::new(ErrorKind::Transient, message));
                }
                None => {
                    let status = self.0.try_wait();
                    let status = status.map_err(|it| fault(format!("cannot wait for it: {it}")))?;
                    ended = status.map(|status| (status, Instant::now()));
                }
            }
            thread::sleep(POLL);
        };
        if !status.success() {
            let said = stderr.with(|it| complaint(it));
            return Err(fault(format!(
                "it failed ({status}){said}; if this lasts, run it yourself to see why"
            )));
        }
        Ok(stdout.with(std::mem::take))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Output {
    /// Past the limit it reads on and keeps nothing, so that the command is not held up.
    fn read(pipe: Option<impl Read + Send + 'static>) -> Result<Self, Error> {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let wanted = Arc::downgrade(&bytes);
        let read = move || {
            let Some(mut pipe) = pipe else { return };
            let mut chunk = [0; 8192];
            while let (Ok(count @ 1..), Some(bytes)) = (pipe.read(&mut chunk), wanted.upgrade()) {
                let mut bytes = bytes.lock();
                if bytes.len() <= MAX_BYTES {
                    bytes.extend(&chunk[..count]);
                }
            }
        };
        let reader = thread::Builder::new().spawn(read);
        Ok(Self {
            bytes,
            reader: reader.map_err(|it| Error::from_cause(ErrorKind::Transient, &it))?,
        })
    }

    fn with<R>(&self, look: impl FnOnce(&mut Vec<u8>) -> R) -> R {
        look(&mut self.bytes.lock())
    }
}

/// The last words of `stderr`. We know none of the command's secrets, so any word that is long and
/// has a digit, or is very long, is taken for one.
fn complaint(stderr: &[u8]) -> String {
    const MAX_WORDS: usize = 50;
    let text = decode_text(stderr).unwrap_or_else(|| String::from_utf8_lossy(stderr));
    let words = text.split(|it: char| it.is_whitespace() || it.is_control());
    let words = words.filter(|word| !word.is_empty()).map(|word| {
        let has_digit = word.contains(|it: char| it.is_ascii_digit());
        if word.len() >= if has_digit { 16 } else { 32 } { "[secret]" } else { word }
    });
    let words = Vec::from_iter(words);
    match &words[words.len().saturating_sub(MAX_WORDS)..] {
        [] => String::new(),
        last => format!(": {}", last.join(" ")),
    }
}

fn fault(message: String) -> Error {
    Error::new(ErrorKind::Misconfigured, message)
}
