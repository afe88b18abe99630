//! One IndexedDB object store of byte arrays.

use js_sys::{Promise, Uint8Array};
use wasm_bindgen::{JsCast, JsValue, closure::Closure};
use wasm_bindgen_futures::JsFuture;
use web_sys::{IdbDatabase, IdbFactory, IdbObjectStore, IdbRequest, IdbTransaction};

use crate::js;

const DATABASE: &str = "tokenkeeper";
const RECORDS: &str = "records";

/// Opened for each use: the browser may close a connection when the user clears the site's data.
struct Connection(IdbDatabase);

pub(crate) async fn load(name: &str) -> js::Result<Option<Vec<u8>>> {
    let connection = Connection::open().await?;
    read(&connection.0.transaction_with_str(RECORDS)?.object_store(RECORDS)?, name).await
}

/// Compares and writes, or deletes, in one transaction, and returns once that is on disk.
pub(crate) async fn replace(
    name: &str,
    previous: Option<&[u8]>,
    record: Option<&[u8]>,
) -> js::Result<()> {
    let connection = Connection::open().await?;
    let durable = js::option("durability", &"strict".into())?;
    let transaction =
        js::call(&connection.0, "transaction", &[&RECORDS.into(), &"readwrite".into(), &durable])?;
    let transaction: IdbTransaction = transaction.dyn_into()?;
    let records = transaction.object_store(RECORDS)?;
    if read(&records, name).await?.as_deref() != previous {
        return Err("something that takes no lock has changed it".into());
    }
    match record {
        Some(record) => records.put_with_key(&Uint8Array::from(record), &name.into())?,
        None => records.delete(&name.into())?,
    };
    let committed = Promise::new(&mut |resolve, reject| {
        transaction.set_oncomplete(Some(&resolve));
        transaction.set_onabort(Some(&reject));
    });
    JsFuture::from(committed).await.map(drop)
}

async fn read(records: &IdbObjectStore, name: &str) -> js::Result<Option<Vec<u8>>> {
    let value = result(&records.get(&name.into())?).await?;
    match value.dyn_ref::<Uint8Array>() {
        Some(bytes) => Ok(Some(bytes.to_vec())),
        None if value.is_undefined() => Ok(None),
        // Whatever else is there counts as a damaged record, which a sign-in can replace.
        None => Ok(Some(value.as_string().unwrap_or_default().into_bytes())),
    }
}

async fn result(request: &IdbRequest) -> js::Result<JsValue> {
    let done = Promise::new(&mut |resolve, reject| {
        request.set_onsuccess(Some(&resolve));
        request.set_onerror(Some(&reject));
    });
    JsFuture::from(done).await?;
    request.result()
}

impl Connection {
    async fn open() -> js::Result<Self> {
        let factory: IdbFactory = js::global(&["indexedDB"])?.dyn_into()?;
        let request = factory.open_with_u32(DATABASE, 1)?;
        let create =
            Closure::<dyn Fn(web_sys::Event) -> js::Result<()>>::new(|event: web_sys::Event| {
                let request: IdbRequest = JsValue::from(event.target()).dyn_into()?;
                request.result()?.dyn_into::<IdbDatabase>()?.create_object_store(RECORDS).map(drop)
            });
        request.set_onupgradeneeded(Some(create.into_js_value().unchecked_ref()));
        Ok(Self(result(&request).await?.dyn_into()?))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.0.close();
    }
}
