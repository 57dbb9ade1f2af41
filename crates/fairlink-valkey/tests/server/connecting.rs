//! Passwords, TLS, Redis Cluster, and what keeps a replica from joining.

use fairlink_tokio::{Limiter, Rate, Resource};
use fairlink_valkey::{Cluster, Error};
use tokio::time::{Instant, sleep};

use crate::process::{Server, free_port};
use crate::{PATIENCE, REFRESH, join_all, reach};

fn limiter() -> Limiter<u32> {
    Limiter::new(Rate::per_second(100).unwrap())
}

async fn join(cluster: Cluster) -> Result<(), Error> {
    cluster.refresh(4 * REFRESH).replicas(1).join(&limiter()).await?.leave().await
}

#[tokio::test]
async fn a_store_that_cannot_be_used_gives_an_error_and_leaves_the_limiter_as_it_was() {
    let limiter = limiter();
    let nobody = format!("redis://:hunter2@127.0.0.1:{}", free_port());
    for url in [&nobody, "http://:hunter2@127.0.0.1", "redis://:hunter2@127.0.0.1:port", ""] {
        let cluster = Cluster::new(url, "test");
        assert!(!format!("{cluster:?}").contains("hunter2"));
        let error = cluster.join(&limiter).await.unwrap_err();
        assert_eq!(matches!(error, Error::Store(_)), url == nobody, "{error}");
        assert!(!error.to_string().contains("hunter2"), "{error}");
    }
    limiter.try_acquire(&0, 1).unwrap();
}

#[tokio::test]
async fn a_password_is_used() {
    let Some(server) = Server::start(&["--requirepass", "p@ss word"]) else { return };
    let with =
        |password: &str| Cluster::new(format!("valkey://{password}127.0.0.1:{}/3", server.port), "test");
    for wrong in [":hunter2@", ""] {
        let error = join(with(wrong)).await.unwrap_err().to_string();
        assert!(error.contains("password") && !error.contains("hunter2"), "{error}");
    }
    join(with(":p%40ss%20word@")).await.unwrap();
}

#[cfg(feature = "tls")]
#[tokio::test]
async fn tls_is_used_and_the_certificate_is_checked() {
    if !crate::process::has_program("openssl", "version") {
        return;
    }
    let folder = tempfile::TempDir::new().unwrap();
    let [key, certificate] =
        ["key.pem", "certificate.pem"].map(|name| folder.path().join(name).display().to_string());
    let made = std::process::Command::new("openssl")
        .args([
            "req",
            "-x509",
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-nodes",
            "-subj",
            "/CN=test",
        ])
        .args(["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=critical,CA:FALSE"])
        .args(["-keyout", &key, "-out", &certificate])
        .output();
    assert!(made.unwrap().status.success());
    let tls = [
        "--port",
        "0",
        "--tls-port",
        "{port}",
        "--tls-auth-clients",
        "no",
        "--tls-key-file",
        &key,
        "--tls-cert-file",
        &certificate,
    ];
    let Some(server) = Server::start(&tls) else { return };

    let cluster = Cluster::new(format!("rediss://127.0.0.1:{}", server.port), "test");
    let error = join(cluster.clone()).await.unwrap_err();
    assert!(error.to_string().contains("certificate"), "{error}");
    join(cluster.root_certificate(std::fs::read(certificate).unwrap())).await.unwrap();
}

#[tokio::test]
async fn any_node_of_a_redis_cluster_will_do() {
    let bus_ports = [free_port(), free_port()].map(|port| port.to_string());
    let start = |bus_port: &String| Server::start(&["--cluster-enabled", "yes", "--cluster-port", bus_port]);
    let [Some(first), Some(second)] = bus_ports.each_ref().map(start) else { return };
    let run = |server: &Server, words: &str| {
        let words: Vec<_> = words.split(' ').collect();
        redis::cmd("CLUSTER").arg(words).query::<String>(&mut server.connect()).unwrap()
    };
    run(&first, "ADDSLOTSRANGE 0 8191");
    run(&second, "ADDSLOTSRANGE 8192 16383");
    run(&first, &format!("MEET 127.0.0.1 {} {}", second.port, bus_ports[1]));
    let began = Instant::now();
    while ![&first, &second].iter().all(|server| run(server, "INFO").contains("cluster_state:ok")) {
        assert!(began.elapsed() < PATIENCE, "the cluster did not form");
        sleep(REFRESH).await;
    }

    let mut replicas = join_all(&[first.url(), second.url()]).await;
    replicas[0].set_load(&[0]);
    replicas[1].set_load(&[1]);
    reach(&replicas, [9000.0, 3000.0, 0.0]).await;
}

#[tokio::test]
async fn a_replica_does_not_join_twice_nor_what_it_cannot_read() {
    let Some(server) = Server::start(&[]) else { return };
    let cluster = |name: &str| Cluster::new(server.url(), name);
    let first = limiter();
    let _member = cluster("test").join(&first).await.unwrap();
    assert_eq!(cluster("other").join(&first).await.unwrap_err(), Error::AlreadyJoined);

    let requests = Resource::new("requests", Rate::per_second(1).unwrap());
    let different = Limiter::<u32>::builder(Rate::per_second(100).unwrap()).resource(requests).build();
    assert_eq!(cluster("test").join(&different).await.unwrap_err(), Error::Resources(Vec::new()));

    redis::cmd("HSET").arg(&["fairlink:newer", "format", "2"]).exec(&mut server.connect()).unwrap();
    let error = join(cluster("newer")).await.unwrap_err().to_string();
    assert!(error.contains("format 2") && error.contains("upgrade"), "{error}");
}
