// Answers each UDP datagram on port 9000 with the same text in capitals.
#include <ctype.h>
#include <err.h>
#include <netinet/in.h>

int main(void)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(9000)};
    socklen_t size = sizeof address;
    int fd = socket(AF_INET, SOCK_DGRAM, 0);
    if (bind(fd, (struct sockaddr *)&address, size))
        err(1, "bind");

    for (;;) {
        unsigned char text[100];
        ssize_t length = recvfrom(fd, text, sizeof text, 0, (struct sockaddr *)&address, &size);
        if (length < 0)
            err(1, "recvfrom");
        for (int i = 0; i < length; i++)
            text[i] = toupper(text[i]);
        sendto(fd, text, length, 0, (struct sockaddr *)&address, size);
    }
}
