//! A request's body, recorded as it streams so that it can be sent again.

use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::{BodyExt, Full, combinators::UnsyncBoxBody};

use crate::{BoxError, lock};

/// The body that the service beneath [`Auth`](crate::Auth) is sent. The default one is empty.
#[derive(Default)]
pub struct RequestBody {
    buffer: Option<Arc<Mutex<ReplayBuffer>>>,
    /// Which send this is. Only the latest may read.
    send: u32,
    position: usize,
    bytes_read: u64,
}

/// The request's handle on its body, from the first send until the reply is delivered.
pub(crate) struct Recording(Arc<Mutex<ReplayBuffer>>);

struct ReplayBuffer {
    /// `None` once it has ended.
    source: Option<UnsyncBoxBody<Bytes, BoxError>>,
    length: Option<u64>,
    frames: Vec<Frame<Bytes>>,
    /// How many more bytes may be recorded; `None` once there can be no resend.
    room: Option<usize>,
    send: u32,
    /// A resend has been promised, so the send before it must not outrun the recording.
    held: bool,
    /// The latest send has read some of it, and the source has not failed.
    is_under_way: bool,
    reader: Option<Waker>,
}

impl Recording {
    pub(crate) fn new<B>(body: B, limit: usize) -> Self
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        let hint = body.size_hint();
        Self(Arc::new(Mutex::new(ReplayBuffer {
            source: (!body.is_end_stream()).then(|| body.map_err(Into::into).boxed_unsync()),
            length: hint.exact(),
            frames: Vec::new(),
            room: (hint.lower() <= limit as u64).then_some(limit),
            send: 0,
            held: false,
            is_under_way: false,
            reader: None,
        })))
    }

    /// The body for a new send, from its start. Any earlier send's is cut off.
    pub(crate) fn play(&self, has_body: bool) -> RequestBody {
        let mut buffer = lock(&self.0);
        buffer.send += 1;
        buffer.is_under_way = false;
        drop(buffer);
        let send = self.release();
        RequestBody {
            buffer: has_body.then(|| Arc::clone(&self.0)),
            send,
            ..RequestBody::default()
        }
    }

    /// Whether the body can be played again. If so, that stays true until it is.
    pub(crate) fn hold(&self) -> bool {
        let mut buffer = lock(&self.0);
        buffer.held = buffer.room.is_some();
        buffer.held
    }

    pub(crate) fn is_under_way(&self) -> bool {
        lock(&self.0).is_under_way
    }

    pub(crate) fn length(&self) -> Option<u64> {
        lock(&self.0).length
    }

    fn release(&self) -> u32 {
        let mut buffer = lock(&self.0);
        buffer.held = false;
        let send = buffer.send;
        let reader = buffer.reader.take();
        drop(buffer);
        if let Some(reader) = reader {
            reader.wake();
        }
        send
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        lock(&self.0).room = None;
        self.release();
    }
}

impl RequestBody {
    pub(crate) fn whole(bytes: Vec<u8>) -> Self {
        Recording::new(Full::from(bytes), 0).play(true)
    }
}

impl ReplayBuffer {
    fn next(
        &mut self,
        position: usize,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if let Some(frame) = self.frames.get(position) {
            return Poll::Ready(copy(frame).map(Ok));
        }
        let Some(source) = &mut self.source else { return Poll::Ready(None) };
        self.reader = Some(cx.waker().clone());
        if self.held {
            return Poll::Pending;
        }
        let frame = ready!(Pin::new(&mut *source).poll_frame(cx));
        if frame.is_none() || source.is_end_stream() {
            self.source = None;
        }
        match &frame {
            Some(Ok(frame)) => {
                // An empty frame counts as a byte, so that the recording stays bounded.
                let size = frame.data_ref().map_or(0, |data| data.len().max(1));
                self.room = self.room.and_then(|room| room.checked_sub(size));
                match self.room {
                    Some(_) => self.frames.extend(copy(frame)),
                    None => self.frames = Vec::new(),
                }
            }
            Some(Err(_)) => self.room = None,
            None => {}
        }
        Poll::Ready(frame)
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let Some(mut buffer) = this.buffer.as_deref().map(lock) else { return Poll::Ready(None) };
        if buffer.send != this.send {
            return Poll::Ready(Some(Err("the request has been sent again".into())));
        }
        let frame = ready!(buffer.next(this.position, cx));
        buffer.is_under_way = !matches!(frame, Some(Err(_)));
        if let Some(Ok(frame)) = &frame {
            this.position += 1;
            this.bytes_read += frame.data_ref().map_or(0, |data| data.len() as u64);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.buffer.as_deref().map(lock).is_none_or(|buffer| {
            buffer.send == self.send
                && buffer.source.is_none()
                && self.position >= buffer.frames.len()
        })
    }

    fn size_hint(&self) -> SizeHint {
        let length = self.buffer.as_deref().map_or(Some(0), |buffer| lock(buffer).length);
        let left = length.map(|length| length.saturating_sub(self.bytes_read));
        left.map(SizeHint::with_exact).unwrap_or_default()
    }
}

impl fmt::Debug for RequestBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestBody").finish_non_exhaustive()
    }
}

fn copy(frame: &Frame<Bytes>) -> Option<Frame<Bytes>> {
    let data = frame.data_ref().cloned().map(Frame::data);
    data.or_else(|| frame.trailers_ref().cloned().map(Frame::trailers))
}
