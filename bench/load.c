/* A load generator as light as pgbench, so that neither side of the comparison pays for Python on the client.
 *
 * load SOCKET TOKEN CLIENTS SECONDS SUBJECTS BATCH RATE BEFORE AFTER
 *
 * A request is BEFORE, then BATCH distinct random ids, then AFTER. Each client waits for its reply. With a RATE,
 * requests are due at fixed times and latency counts from then, so a stall is charged to all that it delays.
 * SIGTERM ends the run early. It prints one JSON object, and fails on any reply that is not ok.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

enum { MOST_CLIENTS = 256, MOST_BATCH = 1000, MOST_SAMPLES = 1 << 26 };

static volatile sig_atomic_t stopping;
static void stop(int signal) { stopping = signal; }

static void die(const char *message) {
    fprintf(stderr, "load: %s\n", message);
    exit(1);
}

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec / 1e9;
}

/* The payload starts at frame + 4. */
static void send_frame(int fd, char *frame, int size) {
    uint32_t length = htonl(size);
    memcpy(frame, &length, 4);
    if (write(fd, frame, size + 4) != size + 4) die("short write");
}

static void expect_ok(int fd) {
    char reply[4096];
    uint32_t length = 0;
    for (ssize_t have = 0; have < 4 || have < 4 + (ssize_t)ntohl(length);) {
        ssize_t got = read(fd, reply + have, sizeof reply - 1 - have);
        if (got <= 0) die("the daemon hung up");
        reply[have += got] = 0;
        memcpy(&length, reply, 4);
    }
    if (!strstr(reply + 4, "\"ok\":true")) die(reply + 4);
}

static int ascending(const void *a, const void *b) {
    return (*(const float *)a > *(const float *)b) - (*(const float *)a < *(const float *)b);
}

int main(int argc, char **argv) {
    if (argc != 10) die("see the comment at the top of load.c");
    int clients = atoi(argv[3]), subjects = atoi(argv[5]), batch = atoi(argv[6]);
    double seconds = atof(argv[4]), rate = atof(argv[7]);
    if (clients > MOST_CLIENTS || batch > MOST_BATCH || batch > subjects) die("too many");
    static char frame[64 * 1024];
    static double began[MOST_CLIENTS]; /* 0 while the client is free. */
    static struct pollfd polled[MOST_CLIENTS];
    long *picked_in = calloc(subjects + 1, sizeof(long)), sent = 0, done = 0;
    float *samples = malloc(MOST_SAMPLES * sizeof(float));
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    strncpy(address.sun_path, argv[1], sizeof address.sun_path - 1);
    for (int i = 0; i < clients; i++) {
        int fd = socket(AF_UNIX, SOCK_STREAM, 0);
        if (connect(fd, (struct sockaddr *)&address, sizeof address)) die("cannot connect");
        send_frame(fd, frame, sprintf(frame + 4, "{\"op\":\"hello\",\"protocol\":1,\"token\":\"%s\"}", argv[2]));
        expect_ok(fd);
        polled[i] = (struct pollfd){.fd = fd, .events = POLLIN};
    }
    signal(SIGTERM, stop);
    srandom(getpid());
    double start = now();
    for (;;) {
        double t = now(), wait = 1;
        int over = stopping || t - start > seconds || sent >= MOST_SAMPLES - MOST_CLIENTS;
        if (over && done == sent) break;
        for (int i = 0; i < clients && !over; i++) {
            if (began[i]) continue;
            double due = rate ? start + sent / rate : now();
            if (rate && due > t) {
                wait = due - t;
                break;
            }
            int size = sprintf(frame + 4, "%s", argv[8]);
            sent++;
            for (int n = 0; n < batch;) {
                int id = 1 + random() % subjects;
                if (picked_in[id] == sent) continue;
                picked_in[id] = sent;
                size += sprintf(frame + 4 + size, "%s\"CAND-%d\"", n++ ? "," : "", id);
            }
            began[i] = due;
            send_frame(polled[i].fd, frame, size + sprintf(frame + 4 + size, "%s", argv[9]));
        }
        struct timespec timeout = {(long)wait, (wait - (long)wait) * 1e9};
        if (ppoll(polled, clients, &timeout, NULL) <= 0) continue;
        for (int i = 0; i < clients; i++) {
            if (!polled[i].revents) continue;
            expect_ok(polled[i].fd);
            samples[done++] = (now() - began[i]) * 1e3;
            began[i] = 0;
        }
    }
    double elapsed = now() - start;
    qsort(samples, done, sizeof(float), ascending);
    printf("{\"rows\":%ld,\"seconds\":%f,\"p50_ms\":%f,\"p99_ms\":%f}\n", done * batch, elapsed, samples[done / 2],
           samples[done * 99 / 100]);
}
