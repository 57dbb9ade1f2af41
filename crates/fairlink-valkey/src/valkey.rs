//! The store on a Valkey or Redis server, or on a cluster of them.

use redis::aio::MultiplexedConnection;
use redis::cluster::{ClusterClient, ClusterClientBuilder};
use redis::cluster_async::ClusterConnection;
use redis::{AsyncConnectionConfig, Client, RedisError, Script};

use crate::Error;
use crate::store::{Answer, Exchange, Other, Store};

/// The fields of an [`Answer`], in their order.
type Reply = (u64, u64, Vec<(u64, u64, Vec<u8>)>);

pub(crate) struct Valkey {
    client: Client,
    cluster_client: Option<ClusterClient>,
    key: String,
    script: Script,
    /// It is taken out during a call, so one that fails or is given up is not used again.
    server: Option<MultiplexedConnection>,
    /// It mends itself, and knows more nodes than the URL names, so it is kept.
    cluster: Option<ClusterConnection>,
}

impl Valkey {
    pub fn new(url: &str, name: &str, root_certificate: Option<&[u8]>) -> Result<Self, Error> {
        let unusable = |cause: RedisError| Error::Settings(cause.to_string());
        let client = Client::open(url).map_err(unusable)?;
        let cluster_client = ClusterClientBuilder::new([url]);
        #[cfg(feature = "tls")]
        let (client, cluster_client) = {
            // It fails if the program has chosen a provider, and that one is then used.
            #[allow(
                deprecated,
                reason = "the other provider is a large C library, which a program can choose for itself"
            )]
            let _ = rustls::crypto::ring::default_provider().install_default();
            match root_certificate {
                Some(pem) => {
                    let certificates =
                        redis::TlsCertificates { client_tls: None, root_cert: Some(pem.into()) };
                    let client = Client::build_with_tls(url, certificates.clone()).map_err(unusable)?;
                    (client, cluster_client.certs(certificates))
                }
                None => (client, cluster_client),
            }
        };
        #[cfg(not(feature = "tls"))]
        if root_certificate.is_some() {
            return Err(Error::Settings("a certificate needs the `tls` feature".into()));
        }
        // It fails for a URL that only a single server can have, such as a socket's path.
        let cluster_client = cluster_client.build().ok();
        let script = Script::new(include_str!("exchange.lua"));
        Ok(Self {
            client,
            cluster_client,
            key: format!("fairlink:{name}"),
            script,
            server: None,
            cluster: None,
        })
    }

    async fn connect(&mut self) -> Result<(), RedisError> {
        // The caller limits the time of the whole exchange.
        let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let mut server = self.client.get_multiplexed_async_connection_with_config(&config).await?;
        // A user that may not ask is taken to be on a single server.
        let info = redis::cmd("INFO").arg("cluster").query_async::<redis::InfoDict>(&mut server).await;
        let is_cluster = info.is_ok_and(|info| info.get("cluster_enabled") == Some(1));
        match &self.cluster_client {
            Some(client) if is_cluster => self.cluster = Some(client.get_async_connection().await?),
            _ => self.server = Some(server),
        }
        Ok(())
    }

    async fn call(&mut self, exchange: &Exchange) -> Result<Answer, RedisError> {
        if self.server.is_none() && self.cluster.is_none() {
            self.connect().await?;
        }
        let mut call = self.script.key(&self.key);
        call.arg(exchange.id).arg(&exchange.record[..]).arg(exchange.sequence).arg(exchange.answered);
        call.arg(exchange.lease.as_millis() as u64).arg(exchange.replicas).arg(&exchange.known);
        let (now, learning_until, others): Reply = match (self.server.take(), &mut self.cluster) {
            (Some(mut server), _) => {
                let reply = call.invoke_async(&mut server).await?;
                self.server = Some(server);
                reply
            }
            (None, cluster) => call.invoke_async(cluster.as_mut().expect("it has connected")).await?,
        };
        let mut others: Vec<_> =
            others.into_iter().map(|(id, written_at, record)| Other { id, written_at, record }).collect();
        others.sort_by_key(|other| other.id);
        Ok(Answer { now, learning_until, others })
    }
}

impl Store for Valkey {
    async fn exchange(&mut self, exchange: Exchange) -> Result<Answer, Error> {
        self.call(&exchange).await.map_err(|cause| match cause.code() {
            Some("FAIRLINKFORMAT") => Error::Format(cause.detail().unwrap_or_default().into()),
            _ => Error::Store(cause.to_string()),
        })
    }
}
