//! The HTTP client beneath the session.

use std::time::Duration;

use http::{HeaderMap, Request, Response, StatusCode, request::Parts};
use tokenkeeper::Error;
use tokenkeeper::transport::{Attempt, Call, Head};

use crate::history::Route;
use crate::world::ProcessRuntime;

/// The library takes a body of this size for an upload.
const LARGE: usize = 16 << 10;

pub(super) struct Post<'a> {
    runtime: &'a ProcessRuntime,
    call: usize,
    route: Route,
    parts: Parts,
    body: Vec<u8>,
    cut_off: Option<Error>,
}

impl<'a> Post<'a> {
    /// With an empty `origin`, the request has only a path, and the library decides where it goes.
    pub(super) fn new(
        runtime: &'a ProcessRuntime,
        call: usize,
        origin: &str,
        route: Route,
    ) -> Self {
        let path = match route {
            Route::RedirectTo(host) => format!("/to/{host}"),
            Route::Upload => "/upload".into(),
            Route::Demanding => "/demanding".into(),
            Route::Refusing => "/refusing".into(),
            _ => "/data".into(),
        };
        let body =
            if route == Route::Upload { vec![b'.'; LARGE] } else { format!("call {call}").into() };
        let request = Request::post(format!("{origin}{path}?page=2")).header("x-call", call);
        let parts = request.body(()).expect("the request is valid").into_parts().0;
        Self { runtime, call, route, parts, body, cut_off: None }
    }
}

impl Call for Post<'_> {
    type Response = Response<Vec<u8>>;
    type Error = Error;

    const KEEPS_REAL_TIME: bool = false;

    fn head(&self) -> Head<'_> {
        (&self.parts).into()
    }

    async fn send(&mut self, attempt: Attempt) -> Result<Self::Response, Error> {
        let body = if attempt.has_body() { self.body.clone() } else { Vec::new() };
        let request = Request::from_parts(attempt.head(&self.parts)?, body);
        self.runtime.world.send(self.runtime.life, Some(self.call), request).await
    }

    fn is_replayable(&self) -> bool {
        self.route != Route::OneShot
    }

    fn inspect(response: &Self::Response) -> (StatusCode, &HeaderMap) {
        (response.status(), response.headers())
    }

    async fn peek(response: Self::Response, _: usize) -> (Self::Response, Vec<u8>) {
        let body = response.body().clone();
        (response, body)
    }

    fn timeout(&self) -> Option<Duration> {
        if let Route::Timeout(span) = self.route { Some(span) } else { None }
    }

    fn keep_cut_off(&mut self, error: Error) -> Result<(), Error> {
        self.cut_off = Some(error);
        Ok(())
    }

    fn take_cut_off(&mut self) -> Option<Error> {
        self.cut_off.take()
    }

    fn body_size(&self) -> Option<u64> {
        Some(self.body.len() as u64)
    }
}
