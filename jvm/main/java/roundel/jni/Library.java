package roundel.jni;

/** The calls into the native library that need no handle. */
public final class Library {
  private Library() {}

  /** The vector instructions chosen for this CPU: "avx512", "avx2" or "portable". */
  public static String instructionSet() {
    NativeLoader.load();
    return Native.instructionSet();
  }

  /** The number of handles not yet freed. */
  public static long liveHandles() {
    NativeLoader.load();
    return Native.liveHandles();
  }

  public static void checkNetwork(String network) {
    NativeLoader.load();
    Native.checkNetwork(network);
  }

  /** Refuses a spec that no data could mend. Says of each output whether it is one number. */
  public static boolean[] checkSpec(String spec) {
    NativeLoader.load();
    return Native.checkSpec(spec);
  }

  /** Settles everything that the spec left to the data, or says why the data is unusable. */
  public static byte[] plan(String spec, byte[] profile) {
    NativeLoader.load();
    return Native.plan(spec, profile);
  }

  public static String planSummary(byte[] plan) {
    NativeLoader.load();
    return Native.planSummary(plan);
  }
}
