package roundel.jni;

/** Gathers the profile of one partition: row counts, widths, moments and vocabularies. */
public final class Profiler extends Handle {
  public Profiler(String spec, int shards) {
    super(() -> Native.profilerNew(spec, shards));
  }

  /** Returns false once the data is known to be unusable; {@link Library#plan} then says why. */
  public boolean observe(byte[] block) {
    return call(profiler -> Native.profilerObserve(profiler, block));
  }

  public byte[] finish() {
    return call(Native::profilerFinish);
  }
}
