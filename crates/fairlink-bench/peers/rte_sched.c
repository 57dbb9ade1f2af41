/* DPDK's rte_sched under the load that src/load.rs describes.
 *
 * Standard input: "classes link_bytes_per_s packets_per_class packets_per_pass", then one
 * "weight cap_bytes_per_s" line for each class (cap 0: none). Each further line asks for one pass
 * and is answered with "pass cpu_ns packets" and the bytes that every class sent.
 *
 * A class is a pipe, and uses only its first best-effort queue. The port's clock counts the bytes
 * sent whenever that runs ahead of the wall clock, so caps bind in link time, as they do for us.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <rte_eal.h>
#include <rte_mbuf.h>
#include <rte_sched.h>

enum { BURST = 32, QUEUE = 16, MAX_PROFILES = 64, SMALLEST = 64, LARGEST = 1514 };

/* Only the pipes' caps may bind. If the subport ran out of credit, the port would wait for the wall
 * clock, and we would measure the link's rate in place of the scheduler's cost. */
static const uint64_t NEVER_MS = 10000000, NEVER_BYTES = 1ULL << 40;

struct load {
    struct rte_sched_port *port;
    uint32_t classes;
    uint32_t *owed; /* classes that are due a packet */
    uint64_t *sent;
    uint64_t random;
};

static void require(int ok, const char *what)
{
    if (!ok) {
        fprintf(stderr, "rte_sched peer: cannot %s\n", what);
        exit(1);
    }
}

static uint64_t next_random(struct load *load)
{
    load->random = load->random * 6364136223846793005ULL + 1442695040888963407ULL;
    return load->random;
}

static void address(struct load *load, struct rte_mbuf *packet, uint32_t pipe, uint64_t random)
{
    packet->pkt_len = SMALLEST + (uint32_t)((((random >> 16) & 0xffff) * (LARGEST - SMALLEST + 1)) >> 16);
    packet->dynfield1[0] = pipe;
    rte_sched_port_pkt_write(load->port, packet, 0, pipe, RTE_SCHED_TRAFFIC_CLASS_BE, 0, RTE_COLOR_GREEN);
}

static void configure(struct load *load, uint64_t link)
{
    static struct rte_sched_pipe_params profiles[MAX_PROFILES];
    uint32_t profile_count = 0;
    int32_t *profile_of = calloc(load->classes, sizeof *profile_of);
    require(profile_of != NULL, "allocate");
    for (uint32_t pipe = 0; pipe < load->classes; pipe++) {
        uint32_t weight = 0;
        uint64_t cap = 0;
        require(scanf("%" SCNu32 " %" SCNu64, &weight, &cap) == 2, "read a class");
        uint64_t rate = cap ? cap : link;
        uint32_t at = 0;
        while (at < profile_count && (profiles[at].tb_rate != rate || profiles[at].tc_ov_weight != weight))
            at++;
        require(at < MAX_PROFILES, "hold so many profiles");
        if (at == profile_count) {
            struct rte_sched_pipe_params *profile = &profiles[profile_count++];
            profile->tb_rate = rate;
            profile->tb_size = cap ? 4 * LARGEST : NEVER_BYTES;
            profile->tc_rate[RTE_SCHED_TRAFFIC_CLASS_BE] = rate;
            profile->tc_period = NEVER_MS;
            profile->tc_ov_weight = (uint8_t)weight;
            memset(profile->wrr_weights, 1, sizeof profile->wrr_weights);
        }
        profile_of[pipe] = (int32_t)at;
    }

    struct rte_sched_subport_profile_params whole_link = {.tb_rate = link, .tb_size = NEVER_BYTES, .tc_period = NEVER_MS};
    for (int tc = 0; tc < RTE_SCHED_TRAFFIC_CLASSES_PER_PIPE; tc++)
        whole_link.tc_rate[tc] = link;
    struct rte_sched_port_params port = {
        .name = "peer",
        .rate = link,
        .mtu = LARGEST,
        .n_subports_per_port = 1,
        .subport_profiles = &whole_link,
        .n_subport_profiles = 1,
        .n_max_subport_profiles = 1,
        .n_pipes_per_subport = load->classes,
    };
    struct rte_sched_subport_params subport = {
        .n_pipes_per_subport_enabled = load->classes,
        .pipe_profiles = profiles,
        .n_pipe_profiles = profile_count,
        .n_max_pipe_profiles = MAX_PROFILES,
    };
    subport.qsize[RTE_SCHED_TRAFFIC_CLASS_BE] = QUEUE;
    load->port = rte_sched_port_config(&port);
    require(load->port != NULL, "configure the port");
    require(rte_sched_subport_config(load->port, 0, &subport, 0) == 0, "configure the subport");
    for (uint32_t pipe = 0; pipe < load->classes; pipe++)
        require(rte_sched_pipe_config(load->port, 0, pipe, profile_of[pipe]) == 0, "configure a pipe");
    free(profile_of);
}

static uint64_t cpu_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

static void pass(struct load *load, uint64_t packets)
{
    memset(load->sent, 0, load->classes * sizeof *load->sent);
    uint64_t done = 0;
    uint64_t began = cpu_ns();
    while (done < packets) {
        struct rte_mbuf *burst[BURST];
        int count = rte_sched_port_dequeue(load->port, burst, BURST);
        for (int i = 0; i < count; i++) {
            uint32_t from = burst[i]->dynfield1[0];
            load->sent[from] += burst[i]->pkt_len;
            uint64_t random = next_random(load);
            uint32_t *owed = &load->owed[((random >> 32) * load->classes) >> 32];
            address(load, burst[i], *owed, random);
            *owed = from;
        }
        require(rte_sched_port_enqueue(load->port, burst, (uint32_t)count) == count, "keep every packet");
        done += (uint64_t)count;
    }
    printf("pass %" PRIu64 " %" PRIu64, cpu_ns() - began, done);
    for (uint32_t pipe = 0; pipe < load->classes; pipe++)
        printf(" %" PRIu64, load->sent[pipe]);
    printf("\n");
    fflush(stdout);
}

int main(int argc, char **argv)
{
    require(rte_eal_init(argc, argv) >= 0, "start the EAL");
    struct load load = {.random = 1};
    uint64_t link = 0;
    uint32_t depth = 0;
    uint64_t packets = 0;
    require(scanf("%" SCNu32 " %" SCNu64 " %" SCNu32 " %" SCNu64, &load.classes, &link, &depth, &packets) == 4,
            "read the first line");
    configure(&load, link);

    size_t count = (size_t)load.classes * depth;
    struct rte_mbuf *mbufs = aligned_alloc(RTE_CACHE_LINE_SIZE, count * sizeof *mbufs);
    load.owed = calloc(load.classes, sizeof *load.owed);
    load.sent = calloc(load.classes, sizeof *load.sent);
    require(mbufs && load.owed && load.sent, "allocate");
    memset(mbufs, 0, count * sizeof *mbufs);
    for (size_t i = 0; i < count; i++) {
        struct rte_mbuf *packet = &mbufs[i];
        uint32_t pipe = (uint32_t)(i % load.classes);
        load.owed[pipe] = pipe;
        address(&load, packet, pipe, next_random(&load));
        require(rte_sched_port_enqueue(load.port, &packet, 1) == 1, "fill the queues");
    }

    char request[8];
    while (scanf("%7s", request) == 1)
        pass(&load, packets);
    free(load.sent);
    free(load.owed);
    free(mbufs);
    return 0;
}
