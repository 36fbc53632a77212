/* Reports the LVT in its argument once, spins, leaves, and spins again, at fixed parts of a second.
 * Prints whether it was heard, and the work that it got done before and after leaving. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <vtsim-psx.h>

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_REALTIME, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static long work_until(double end)
{
    long done = 0;
    for (; now() < end; done++)
        for (volatile int step = 0; step < 5000; step++)
            ;
    return done;
}

int main(int count, char **words)
{
    double second = (long)now();
    bool is_heard = vtsim_psx_report(atof(words[count - 1]));
    work_until(second + 0.2);
    long joined = work_until(second + 0.6);
    vtsim_psx_leave();
    work_until(second + 0.7);
    printf("%d %ld %ld\n", is_heard, joined, work_until(second + 0.9));
}
