package roundel;

/** The fit was stopped on request. */
public class CancelledException extends RoundelException {
  private static final long serialVersionUID = 1L;

  public CancelledException(String message) {
    super(message);
  }
}
