//! The answer to a request that the limiter refuses.

use std::time::Duration;

use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, Request, Response, StatusCode};

use crate::Error;

const INVALID_ARGUMENT: u16 = 3;
const RESOURCE_EXHAUSTED: u16 = 8;
const INTERNAL: u16 = 13;
const UNAVAILABLE: u16 = 14;

/// The request's content type, if it is gRPC's.
pub(super) fn grpc_type<Body>(request: &Request<Body>) -> Option<HeaderValue> {
    request.headers().get(CONTENT_TYPE).filter(|it| it.as_bytes().starts_with(b"application/grpc")).cloned()
}

/// A time in whole units, rounded up.
pub(super) fn whole(time: Duration, unit: Duration) -> HeaderValue {
    HeaderValue::from(time.as_nanos().div_ceil(unit.as_nanos()).min(i32::MAX as u128) as u32)
}

pub(super) fn refusal<Body: Default>(error: Error, grpc_type: Option<HeaderValue>) -> Response<Body> {
    let retry_after = error.retry_after();
    let (status, grpc_status, message) = match error {
        _ if retry_after.is_some() => {
            (StatusCode::TOO_MANY_REQUESTS, RESOURCE_EXHAUSTED, "the tenant's rate is used up")
        }
        Error::TooLarge { .. } => {
            (StatusCode::PAYLOAD_TOO_LARGE, INVALID_ARGUMENT, "the request costs too much")
        }
        Error::Closed => (StatusCode::SERVICE_UNAVAILABLE, UNAVAILABLE, "the service is closing"),
        _ => (StatusCode::INTERNAL_SERVER_ERROR, INTERNAL, "the rate limiter is set up wrongly"),
    };
    let mut response = Response::<Body>::default();
    if let Some(content_type) = grpc_type {
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, content_type);
        headers.insert("grpc-status", grpc_status.into());
        headers.insert("grpc-message", HeaderValue::from_static(message));
        if let Some(time) = retry_after {
            headers.insert("grpc-retry-pushback-ms", whole(time, Duration::from_millis(1)));
        }
    } else {
        *response.status_mut() = status;
        if let Some(time) = retry_after {
            response.headers_mut().insert(RETRY_AFTER, whole(time, Duration::from_secs(1)));
        }
    }
    response.extensions_mut().insert(error);
    response
}
