package roundel.jni;

/** Merges the profiles of all partitions into one. */
public final class Merger extends Handle {
  public Merger() {
    super(Native::mergerNew);
  }

  /** Takes each partition's profile once, in any order. */
  public void add(int partition, byte[] profile) {
    run(merger -> Native.mergerAdd(merger, partition, profile));
  }

  public byte[] finish() {
    return call(Native::mergerFinish);
  }
}
