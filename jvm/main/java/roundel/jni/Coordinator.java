package roundel.jni;

/** The place on the driver where the ranks of one gang meet and report. */
public final class Coordinator extends Handle {
  public static final int SECRET_BYTES = 32;

  /** Listens on a free port of the host. */
  public Coordinator(String bindHost, int workers, byte[] secret) {
    super(() -> Native.coordinatorNew(bindHost, workers, secret));
  }

  public int port() {
    return call(Native::coordinatorPort);
  }

  /** The next event, or null if none comes in time. */
  public String poll(int millis) {
    return call(coordinator -> Native.coordinatorPoll(coordinator, millis));
  }
}
