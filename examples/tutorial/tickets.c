// Hands out ticket numbers on TCP port 9000, and must never give the same one twice.
// `tickets BACKUP` is the server, and `tickets` alone is its backup. It has a bug.
#include <err.h>
#include <fcntl.h>
#include <netdb.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

static long last; // the greatest ticket so far
static int file;

static void save(void)
{
    if (pwrite(file, &last, sizeof last, 0) < 0)
        err(1, "write");
}

// It is connected to the host, or with no host bound to the port.
static int open_socket(const char *host, int type)
{
    struct addrinfo *found, hints = {.ai_flags = AI_PASSIVE, .ai_family = AF_INET};
    int fd = socket(AF_INET, type, 0);
    if (getaddrinfo(host, "9000", &hints, &found) ||
        (host ? connect : bind)(fd, found->ai_addr, found->ai_addrlen))
        errx(1, "no socket");
    return fd;
}

static void be_backup(int udp)
{
    struct sockaddr from;
    socklen_t size = sizeof from;
    for (long heard; recvfrom(udp, &heard, sizeof heard, 0, &from, &size) > 0;) {
        if (heard > last)
            last = heard;
        save();
        if (fsync(file))
            err(1, "fsync");
        sendto(udp, &last, sizeof last, 0, &from, size);
    }
}

// Returns whether the backup has answered. It may know of a later ticket.
static int tell_backup(int udp)
{
    send(udp, &last, sizeof last, 0);
    for (long answer; recv(udp, &answer, sizeof answer, 0) > 0;)
        if (answer >= last) {
            last = answer;
            return 1;
        }
    return 0;
}

static void serve(int udp)
{
    struct timeval patience = {.tv_usec = 30000};
    setsockopt(udp, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    while (!tell_backup(udp))
        usleep(50000);
    dprintf(1, "starting after ticket %ld\n", last);

    int tcp = open_socket(NULL, SOCK_STREAM);
    listen(tcp, 16);
    for (int client; (client = accept(tcp, NULL, NULL)) >= 0; close(client)) {
        last++;
        if (!tell_backup(udp))
            save(); // our own disk must do
        dprintf(client, "%ld\n", last);
    }
}

int main(int argc, char **argv)
{
    signal(SIGPIPE, SIG_IGN);
    file = open("/data/last", O_RDWR | O_CREAT, 0644);
    if (read(file, &last, sizeof last) < 0)
        err(1, "read");
    (argc > 1 ? serve : be_backup)(open_socket(argv[1], SOCK_DGRAM));
    return 1;
}
