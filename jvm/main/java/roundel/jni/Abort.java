package roundel.jni;

/** Lets another thread stop a {@link Rank}, which does not notice thread interruption. */
public final class Abort extends Handle {
  public Abort() {
    super(Native::abortNew);
  }

  /** Ends whatever the rank is doing with a CancelledException. Does nothing once closed. */
  public synchronized void trigger() {
    if (!isClosed()) {
      run(Native::abortTrigger);
    }
  }
}
