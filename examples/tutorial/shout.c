// Sends each word of its input to a shoutd, and again every 500 ms until the answer comes.
#include <err.h>
#include <netdb.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

// Prints a line, after the seconds of the system's clock.
static void say(const char *word, const char *news)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    printf("%2ld.%ld s  %s: %s\n", now.tv_sec % 60, now.tv_nsec / 100000000, word, news);
}

int main(int argc, char **argv)
{
    struct addrinfo *server, udp = {.ai_family = AF_INET, .ai_socktype = SOCK_DGRAM};
    if (argc != 2 || getaddrinfo(argv[1], "9000", &udp, &server))
        errx(2, "usage: shout HOST");
    int fd = socket(AF_INET, SOCK_DGRAM, 0);
    if (connect(fd, server->ai_addr, server->ai_addrlen))
        err(1, "connect");

    char word[100];
    while (scanf("%99s", word) == 1) {
        struct pollfd readable = {.fd = fd, .events = POLLIN};
        while (send(fd, word, strlen(word), 0) > 0 && poll(&readable, 1, 500) == 0)
            say(word, "no answer, sending again");

        char answer[100] = "";
        if (recv(fd, answer, sizeof answer - 1, MSG_DONTWAIT) < 0)
            err(1, "%s", argv[1]);
        say(word, answer);
        sleep(1);
    }
}
