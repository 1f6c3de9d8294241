package roundel;

/** A failure that is not the input's fault, a panic of the native library included. */
public class RoundelException extends RuntimeException {
  private static final long serialVersionUID = 1L;

  public RoundelException(String message) {
    super(message);
  }
}
