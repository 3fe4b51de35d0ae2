// A host's own clock, as a library that is preloaded into each of its processes.
//
//     DFRELAY_CLOCK="PPM SINCE_NS MONOTONIC_OFFSET_NS REALTIME_OFFSET_NS"
//
// From the machine's monotonic time SINCE_NS on, every clock runs PPM fast. A deadline that a
// process gives the kernel is put back into the machine's time, and a timestamp that the kernel
// gives a process is put into the host's.

#include <cstdint>
#include <cstdio>
#include <cstdlib>

#include <dlfcn.h>
#include <pthread.h>
#include <semaphore.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <time.h>

#define REAL(name) ({ static auto next = (decltype(&name))dlsym(RTLD_NEXT, #name); next; })

namespace {

constexpr int64_t kSecond = 1'000'000'000;

// SO_TIMESTAMPNS and SO_TIMESTAMPING, each in its old and its new form. All begin with a timespec.
bool IsTimestamp(int type) { return type == 35 || type == 37 || type == 64 || type == 65; }

int64_t Nanoseconds(const timespec& time) { return time.tv_sec * kSecond + time.tv_nsec; }

timespec Shifted(const timespec& time, int64_t by) {
  int64_t sum = Nanoseconds(time) + by;
  return sum < 0 ? timespec{} : timespec{sum / kSecond, sum % kSecond};
}

struct Setting {
  double ppm = 0;
  long long since = 0, monotonic = 0, realtime = 0;

  Setting() {
    if (const char* text = getenv("DFRELAY_CLOCK"))
      sscanf(text, "%lf %lld %lld %lld", &ppm, &since, &monotonic, &realtime);
  }
};

// How far the host's clock is ahead of the machine's now.
int64_t Lead(clockid_t clock) {
  static const Setting setting;
  bool isRealtime = clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE || clock == CLOCK_TAI;
  bool isMonotonic = clock == CLOCK_MONOTONIC || clock == CLOCK_MONOTONIC_RAW ||
                     clock == CLOCK_MONOTONIC_COARSE || clock == CLOCK_BOOTTIME;
  if (!isRealtime && !isMonotonic) return 0;
  timespec now;
  REAL(clock_gettime)(CLOCK_MONOTONIC, &now);
  int64_t drift = (Nanoseconds(now) - setting.since) * setting.ppm / 1e6;
  return drift + (isRealtime ? setting.realtime : setting.monotonic);
}

timespec ForKernel(clockid_t clock, const timespec* deadline) { return Shifted(*deadline, -Lead(clock)); }

}  // namespace

extern "C" {

int clock_gettime(clockid_t clock, timespec* time) noexcept {
  int status = REAL(clock_gettime)(clock, time);
  if (!status) *time = Shifted(*time, Lead(clock));
  return status;
}

int gettimeofday(timeval* time, void*) noexcept {
  timespec now;
  clock_gettime(CLOCK_REALTIME, &now);
  *time = {now.tv_sec, now.tv_nsec / 1000};
  return 0;
}

time_t time(time_t* kept) noexcept {
  timespec now;
  clock_gettime(CLOCK_REALTIME, &now);
  return kept ? *kept = now.tv_sec : now.tv_sec;
}

int clock_nanosleep(clockid_t clock, int flags, const timespec* until, timespec* left) {
  timespec own = flags & TIMER_ABSTIME ? ForKernel(clock, until) : *until;
  return REAL(clock_nanosleep)(clock, flags, &own, left);
}

int sem_clockwait(sem_t* semaphore, clockid_t clock, const timespec* until) {
  timespec own = ForKernel(clock, until);
  return REAL(sem_clockwait)(semaphore, clock, &own);
}

int sem_timedwait(sem_t* semaphore, const timespec* until) {
  return sem_clockwait(semaphore, CLOCK_REALTIME, until);
}

int pthread_cond_clockwait(pthread_cond_t* condition, pthread_mutex_t* mutex, clockid_t clock,
                           const timespec* until) {
  timespec own = ForKernel(clock, until);
  return REAL(pthread_cond_clockwait)(condition, mutex, clock, &own);
}

// A condition does not tell which clock it has, but no host has been up for thirty years.
int pthread_cond_timedwait(pthread_cond_t* condition, pthread_mutex_t* mutex, const timespec* until) {
  clockid_t clock = until->tv_sec > 1'000'000'000 ? CLOCK_REALTIME : CLOCK_MONOTONIC;
  return pthread_cond_clockwait(condition, mutex, clock, until);
}

ssize_t recvmsg(int socket, msghdr* message, int flags) {
  ssize_t size = REAL(recvmsg)(socket, message, flags);
  for (cmsghdr* note = size < 0 ? nullptr : CMSG_FIRSTHDR(message); note; note = CMSG_NXTHDR(message, note))
    if (note->cmsg_level == SOL_SOCKET && IsTimestamp(note->cmsg_type)) {
      auto stamp = reinterpret_cast<timespec*>(CMSG_DATA(note));
      *stamp = Shifted(*stamp, Lead(CLOCK_REALTIME));
    }
  return size;
}

}  // extern "C"
