package roundel.jni;

/** A model file, verified and decoded. */
public final class OpenModel extends Handle {
  public OpenModel(byte[] file) {
    super(() -> Native.modelOpen(file));
  }

  public String summary() {
    return call(Native::modelSummary);
  }
}
