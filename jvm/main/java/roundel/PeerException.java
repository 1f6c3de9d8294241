package roundel;

/** Another rank of the gang went away; the root cause is elsewhere. */
public class PeerException extends RoundelException {
  private static final long serialVersionUID = 1L;

  public PeerException(String message) {
    super(message);
  }
}
